//! Scratch space that threads borrow and give back, so that it is allocated once and stays cached.

use std::sync::Mutex;

/// More than a thread needs at once; keeps items that change hands from piling up.
const MOST_KEPT: usize = 12;

/// Aligned so that threads do not share cache lines.
#[repr(align(128))]
struct Shelf<Item>(Mutex<Vec<Item>>);

pub(crate) struct Pool<Item> {
    shelves: Vec<Shelf<Item>>,
}

impl<Item> Pool<Item> {
    /// A shelf for each thread of the current rayon pool.
    pub fn new() -> Self {
        let shelves = (0..rayon::current_num_threads()).map(|_| Shelf(Mutex::default()));
        Self { shelves: shelves.collect() }
    }

    fn shelf(&self) -> &Mutex<Vec<Item>> {
        &self.shelves[rayon::current_thread_index().unwrap_or(0) % self.shelves.len()].0
    }

    pub fn take(&self, make: impl FnOnce() -> Item) -> Item {
        self.shelf().lock().ok().and_then(|mut shelf| shelf.pop()).unwrap_or_else(make)
    }

    pub fn give(&self, item: Item) {
        if let Ok(mut shelf) = self.shelf().lock()
            && shelf.len() < MOST_KEPT
        {
            shelf.push(item);
        }
    }
}
