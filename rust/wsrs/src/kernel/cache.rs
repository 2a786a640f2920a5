//! A small cache that never waits, and so cannot hang in a forked child.

use std::sync::{Arc, Mutex};

/// Keeps the most recently used values.
///
/// A child forked while another thread held the lock inherits it locked for ever. So the lock is
/// only ever tried, and a caller that does not get it makes its own value.
pub(crate) struct Cache<Key, Value> {
    capacity: usize,
    /// Oldest first.
    entries: Mutex<Vec<(Key, Arc<Value>)>>,
}

impl<Key: PartialEq, Value> Cache<Key, Value> {
    pub(crate) const fn new(capacity: usize) -> Self {
        Self { capacity, entries: Mutex::new(Vec::new()) }
    }

    pub(crate) fn get_or_make(&self, key: Key, make: impl FnOnce() -> Value) -> Arc<Value> {
        if let Ok(mut entries) = self.entries.try_lock()
            && let Some(index) = entries.iter().position(|(known, _)| *known == key)
        {
            let value = Arc::clone(&entries[index].1);
            entries[index..].rotate_left(1);
            return value;
        }
        let value = Arc::new(make());
        if let Ok(mut entries) = self.entries.try_lock() {
            if entries.len() == self.capacity {
                entries.remove(0);
            }
            entries.push((key, Arc::clone(&value)));
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::Cache;

    #[test]
    fn forgets_the_least_recently_used() {
        let cache = Cache::new(2);
        cache.get_or_make('a', || 1);
        cache.get_or_make('b', || 2);
        assert_eq!(*cache.get_or_make('a', || 3), 1);
        cache.get_or_make('c', || 4);
        assert_eq!(*cache.get_or_make('a', || 5), 1);
        assert_eq!(*cache.get_or_make('b', || 6), 6);
    }

    #[test]
    fn works_while_the_lock_is_held() {
        let cache = Cache::new(2);
        let _held = cache.entries.lock().unwrap();
        assert_eq!(*cache.get_or_make('a', || 1), 1);
    }
}
