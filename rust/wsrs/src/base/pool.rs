//! Scratch space that threads borrow and give back, so that it is allocated once and stays cached.

use std::sync::Mutex;

/// More than a thread needs at once; keeps items that change hands from piling up.
const MOST_KEPT: usize = 12;

/// Aligned so that threads do not share cache lines.
#[repr(align(128))]
struct Free<Item>(Mutex<Vec<Item>>);

pub(crate) struct Pool<Item> {
    lists: Vec<Free<Item>>,
}

impl<Item> Pool<Item> {
    /// A list for each thread of the current rayon pool.
    pub fn new() -> Self {
        let lists = (0..rayon::current_num_threads()).map(|_| Free(Mutex::default()));
        Self { lists: lists.collect() }
    }

    fn list(&self) -> &Mutex<Vec<Item>> {
        &self.lists[rayon::current_thread_index().unwrap_or(0) % self.lists.len()].0
    }

    pub fn take(&self, make: impl FnOnce() -> Item) -> Item {
        self.list().lock().ok().and_then(|mut list| list.pop()).unwrap_or_else(make)
    }

    pub fn clear(&mut self) {
        self.lists.iter_mut().for_each(|list| list.0 = Mutex::default());
    }

    pub fn give(&self, item: Item) {
        if let Ok(mut list) = self.list().lock()
            && list.len() < MOST_KEPT
        {
            list.push(item);
        }
    }
}
