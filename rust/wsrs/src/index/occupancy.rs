//! Which bricks of a layer hold anything.

/// A set of bricks, each numbered `u * bricks_along_v + v`.
#[derive(Debug, Clone, Default)]
pub(crate) struct Occupancy {
    /// The non-empty words of a bitmap, with their places, in order.
    words: Vec<(u32, u64)>,
    pub bricks: usize,
    /// The values of u at which there is a brick: the strips to transform.
    pub columns: Vec<u32>,
}

impl Occupancy {
    /// Visits the bricks in order.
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

/// Collects an [`Occupancy`]. It can be used again, at a cost that follows the bricks marked.
pub(crate) struct Marker {
    bitmap: Vec<u64>,
    used: Vec<u32>,
    bricks: [usize; 2],
}

impl Marker {
    pub fn new(bricks: [usize; 2]) -> Self {
        let bitmap = vec![0; (bricks[0] * bricks[1]).div_ceil(64)];
        Self { bitmap, used: Vec::new(), bricks }
    }

    /// The bricks in the grid.
    pub fn bricks(&self) -> usize {
        self.bricks[0] * self.bricks[1]
    }

    pub fn mark(&mut self, brick: usize) {
        self.mark_word(brick / 64, 1 << (brick % 64));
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
        let bricks = words.iter().map(|(_, word)| word.count_ones() as usize).sum();
        let mut occupancy = Occupancy { words, bricks, columns: Vec::new() };
        let (mut columns, mut column_end) = (Vec::new(), 0);
        occupancy.for_each(|brick| {
            if brick >= column_end {
                let column = brick / self.bricks[1];
                columns.push(column as u32);
                column_end = (column + 1) * self.bricks[1];
            }
        });
        occupancy.columns = columns;
        occupancy
    }
}
