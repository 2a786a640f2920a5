//! Which blocks of a layer hold anything.

/// A set of blocks, each numbered `u * blocks_along_v + v`.
#[derive(Debug, Clone, Default)]
pub(crate) struct Occupancy {
    /// The non-empty words of a bitmap, with their places, in order.
    words: Vec<(u32, u64)>,
    pub blocks: usize,
    /// The values of u at which there is a block: the strips to transform.
    pub columns: Vec<u32>,
}

impl Occupancy {
    /// Visits the blocks in order.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        for &(place, mut word) in &self.words {
            while word != 0 {
                visit(64 * place as usize + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.words[..]) + size_of_val(&self.columns[..])
    }
}

/// Collects an [`Occupancy`]. It can be used again, at a cost that follows the blocks marked.
pub(crate) struct Marker {
    bitmap: Vec<u64>,
    used: Vec<u32>,
    blocks: [usize; 2],
}

impl Marker {
    pub fn new(blocks: [usize; 2]) -> Self {
        let bitmap = vec![0; (blocks[0] * blocks[1]).div_ceil(64)];
        Self { bitmap, used: Vec::new(), blocks }
    }

    /// The blocks in the grid.
    pub fn blocks(&self) -> usize {
        self.blocks[0] * self.blocks[1]
    }

    pub fn mark(&mut self, block: usize) {
        self.mark_word(block / 64, 1 << (block % 64));
    }

    pub fn mark_all(&mut self, other: &Occupancy) {
        other.words.iter().for_each(|&(place, word)| self.mark_word(place as usize, word));
    }

    fn mark_word(&mut self, place: usize, word: u64) {
        if self.bitmap[place] == 0 {
            self.used.push(place as u32);
        }
        self.bitmap[place] |= word;
    }

    pub fn finish(&mut self) -> Occupancy {
        self.used.sort_unstable();
        let take = |place: u32| (place, std::mem::take(&mut self.bitmap[place as usize]));
        let words: Vec<_> = self.used.drain(..).map(take).collect();
        let blocks = words.iter().map(|(_, word)| word.count_ones() as usize).sum();
        let mut occupancy = Occupancy { words, blocks, columns: Vec::new() };
        let (mut columns, mut column_end) = (Vec::new(), 0);
        occupancy.for_each(|block| {
            if block >= column_end {
                let column = block / self.blocks[1];
                columns.push(column as u32);
                column_end = (column + 1) * self.blocks[1];
            }
        });
        occupancy.columns = columns;
        occupancy
    }
}
