//! Large working buffers, and how much memory there is for them.

use std::sync::Mutex;

use bytemuck::Pod;
use memmap2::{MmapMut, MmapRaw};

use super::error::{Error, Result};

const HUGE_PAGE: usize = 2 << 20;
/// Requests below this are not worth asking the system about.
pub(crate) const SURELY_AVAILABLE: f64 = 64e6;

/// Small buffers of dropped plans wait here for the next plan, because the first touch of fresh
/// memory can cost more than a small call. The lock is only ever tried, since in a forked
/// child its holder may not exist.
static SPARES: Mutex<Vec<MmapRaw>> = Mutex::new(Vec::new());
const SPARE_BYTES: usize = 64 << 20;

/// Aligned memory with arbitrary contents, whose disjoint parts threads may write at once.
pub(crate) struct Buffer<E> {
    /// Present until it is dropped.
    map: Option<MmapRaw>,
    start: *mut E,
    len: usize,
}

// SAFETY: it owns its elements, as a `Box` would, and the callers of `part` keep threads apart.
unsafe impl<E: Send> Send for Buffer<E> {}
// SAFETY: as above.
unsafe impl<E: Send + Sync> Sync for Buffer<E> {}

impl<E: Pod> Buffer<E> {
    pub fn new(len: usize) -> Result<Self> {
        let bytes = len.saturating_mul(size_of::<E>()).max(1);
        let map = take_spare(bytes).map_or_else(|| map_fresh(bytes), Ok)?;
        Ok(Self { start: map.as_mut_ptr().cast(), map: Some(map), len })
    }

    /// The address of an element, for prefetching.
    #[inline(always)]
    pub fn address(&self, index: usize) -> *const E {
        self.start.wrapping_add(index)
    }

    /// # Safety
    /// No thread may write these elements while the slice lives.
    #[inline(always)]
    pub unsafe fn part(&self, start: usize, len: usize) -> &[E] {
        assert!(start + len <= self.len);
        // SAFETY: in bounds and aligned; any bits are valid; the caller rules out writers.
        unsafe { std::slice::from_raw_parts(self.address(start), len) }
    }

    /// # Safety
    /// Nothing else may use these elements while the slice lives.
    #[inline(always)]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn part_mut(&self, start: usize, len: usize) -> &mut [E] {
        assert!(start + len <= self.len);
        // SAFETY: as for `part`; the mapping is writable, and the caller rules out other users.
        unsafe { std::slice::from_raw_parts_mut(self.address(start).cast_mut(), len) }
    }

    pub fn as_mut_slice(&mut self) -> &mut [E] {
        // SAFETY: `self` is borrowed exclusively.
        unsafe { self.part_mut(0, self.len) }
    }
}

impl<E> Drop for Buffer<E> {
    fn drop(&mut self) {
        let Some(map) = self.map.take().filter(|map| map.len() <= SPARE_BYTES / 2) else { return };
        if let Ok(mut spares) = SPARES.try_lock() {
            spares.push(map);
            while spares.len() > 64 || spares.iter().map(MmapRaw::len).sum::<usize>() > SPARE_BYTES
            {
                spares.remove(0);
            }
        }
    }
}

/// Gives freed memory back to the system, for a plan that must keep within a limit.
pub(crate) fn release_unused() {
    if let Ok(mut spares) = SPARES.try_lock() {
        spares.clear();
    }
    // glibc keeps what each thread has freed for that thread alone.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}

/// The bytes that a buffer of this size occupies.
pub(crate) fn mapped_bytes(bytes: usize) -> usize {
    // Linux aligns a mapping for huge pages only if its length is a multiple of them.
    let unit = if bytes >= 2 * HUGE_PAGE { HUGE_PAGE } else { 1 };
    bytes.checked_next_multiple_of(unit).unwrap_or(bytes)
}

fn take_spare(bytes: usize) -> Option<MmapRaw> {
    let mut spares = SPARES.try_lock().ok()?;
    let fitting = (0..spares.len()).filter(|&k| (bytes..=2 * bytes).contains(&spares[k].len()));
    let smallest = fitting.min_by_key(|&k| spares[k].len())?;
    Some(spares.remove(smallest))
}

fn map_fresh(bytes: usize) -> Result<MmapRaw> {
    let map = MmapMut::map_anon(mapped_bytes(bytes)).map_err(|_| Error::Memory {
        needed: bytes as f64,
        limit: 0.0,
        source_of_limit: "what the system will give; lower max_memory or the image size",
    })?;
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    Ok(map.into())
}

/// The bytes that this process could still use: free memory, within its container's and its own
/// limits. Infinite where the system does not say.
pub fn available_memory() -> f64 {
    let number_after = |path: &str, label: &str| -> Option<f64> {
        let text = std::fs::read_to_string(path).ok()?;
        text.split_once(label)?.1.split_whitespace().next()?.parse().ok()
    };
    let used = |label| 1024.0 * number_after("/proc/self/status", label).unwrap_or(0.0);
    let mut limits = vec![
        number_after("/proc/meminfo", "MemAvailable:").map(|kib| 1024.0 * kib),
        number_after("/proc/self/limits", "Max address space").map(|max| max - used("VmSize:")),
    ];
    // A limit on any enclosing control group applies, in either version of the hierarchy.
    for line in std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in std::path::Path::new(group).ancestors() {
            let max = number_after(&format!("{root}{}/{file}", group.display()), "");
            limits.push(max.map(|max| max - used("RssAnon:")));
        }
    }
    limits.into_iter().flatten().fold(f64::INFINITY, f64::min).max(0.0)
}
