//! Large working buffers, and how much memory there is for them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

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
pub(crate) const SPARE_BYTES: usize = 64 << 20;
static MORE_SPARE_BYTES: AtomicUsize = AtomicUsize::new(0);

/// While it lives, so many more bytes of dropped buffers are kept, even under a memory limit. It is
/// for a program that makes plan after plan, and has counted them in its own budget.
#[doc(hidden)]
pub struct Recycling(usize);

impl Recycling {
    pub fn new(bytes: usize) -> Self {
        MORE_SPARE_BYTES.fetch_add(bytes, Relaxed);
        Self(bytes)
    }
}

impl Drop for Recycling {
    fn drop(&mut self) {
        if MORE_SPARE_BYTES.fetch_sub(self.0, Relaxed) > 0 {
            release_unused();
        }
    }
}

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
        let most = SPARE_BYTES + MORE_SPARE_BYTES.load(Relaxed);
        let Some(map) = self.map.take().filter(|map| map.len() <= most / 2) else { return };
        if let Ok(mut spares) = SPARES.try_lock() {
            spares.push(map);
            while spares.len() > most >> 20 || spares.iter().map(MmapRaw::len).sum::<usize>() > most
            {
                spares.remove(0);
            }
        }
    }
}

/// An empty vector with room for `len`, in huge pages if it spans any. Small ones fault far slower.
pub(crate) fn large_vec<E>(len: usize) -> Vec<E> {
    let vec = Vec::<E>::with_capacity(len);
    #[cfg(target_os = "linux")]
    {
        const MADV_HUGEPAGE: std::ffi::c_int = 14;
        unsafe extern "C" {
            fn madvise(start: *const u8, len: usize, advice: std::ffi::c_int) -> std::ffi::c_int;
        }
        let (start, bytes) = (vec.as_ptr().cast::<u8>(), len * size_of::<E>());
        let skipped = start.align_offset(HUGE_PAGE);
        if bytes >= 2 * HUGE_PAGE {
            // SAFETY: the pages lie within the allocation, and this advice changes no contents.
            unsafe {
                madvise(
                    start.wrapping_add(skipped),
                    (bytes - skipped) / HUGE_PAGE * HUGE_PAGE,
                    MADV_HUGEPAGE,
                )
            };
        }
    }
    vec
}

/// Gives freed memory back to the system, for a plan that must keep within a limit.
pub(crate) fn release_unused() {
    if MORE_SPARE_BYTES.load(Relaxed) > 0 {
        return;
    }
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
    available_given(|path| std::fs::read_to_string(path).ok())
}

/// The same, as it was at most a second ago.
pub(crate) fn lately_available() -> f64 {
    // Only ever tried, like the lock on the spares.
    static LAST: Mutex<Option<(Instant, f64)>> = Mutex::new(None);
    let Ok(mut last) = LAST.try_lock() else { return available_memory() };
    last.take_if(|(when, _)| when.elapsed().as_secs() > 0);
    last.get_or_insert_with(|| (Instant::now(), available_memory())).1
}

/// `read` gives the text of a file of the system.
fn available_given(read: impl Fn(&str) -> Option<String>) -> f64 {
    let number_after = |path: &str, label: &str| number_in(&read(path)?, label);
    let used = |label| 1024.0 * number_after("/proc/self/status", label).unwrap_or(0.0);
    let mut limits = vec![
        number_after("/proc/meminfo", "MemAvailable:").map(|kib| 1024.0 * kib),
        number_after("/proc/self/limits", "Max address space").map(|max| max - used("VmSize:")),
    ];
    // A limit on any enclosing control group applies, in either version of the hierarchy.
    for line in read("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, [max, usage, total], group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", ["max", "current", ""], group),
            [_, names, group] if names.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", ["limit_in_bytes", "usage_in_bytes", "total_"], group)
            }
            _ => continue,
        };
        for group in std::path::Path::new(group).ancestors() {
            let folder = format!("{root}{}", group.display());
            let file = |name| read(&format!("{}/memory.{name}", folder.trim_end_matches('/')));
            let number = |name| number_in(&file(name)?, "");
            let Some(max) = number(max) else { continue };
            // The kernel drops these when the group runs short. Files in tmpfs are not among them.
            let stat = file("stat").unwrap_or_default();
            let reclaimable: f64 = ["active_file", "inactive_file", "slab_reclaimable"]
                .iter()
                .filter_map(|name| number_in(&stat, &format!("{total}{name} ")))
                .sum();
            let held = (number(usage).unwrap_or(0.0) - reclaimable).max(used("RssAnon:"));
            limits.push(Some(max - held));
        }
    }
    limits.into_iter().flatten().fold(f64::INFINITY, f64::min).max(0.0)
}

/// The first on the line that begins with `label`.
fn number_in(text: &str, label: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::available_given;

    fn available_with(files: &[(&str, &str)]) -> f64 {
        let always =
            [("/proc/meminfo", "MemAvailable: 100 kB"), ("/proc/self/status", "RssAnon: 1 kB")];
        available_given(|path| {
            files.iter().chain(&always).find(|file| file.0 == path).map(|file| file.1.to_owned())
        })
    }

    #[test]
    fn a_group_has_left_what_it_does_not_hold_or_can_reclaim() {
        let second_version = [
            ("/proc/self/cgroup", "0::/job/step"),
            ("/sys/fs/cgroup/job/step/memory.max", "max"),
            ("/sys/fs/cgroup/job/memory.max", "9000"),
            ("/sys/fs/cgroup/job/memory.current", "8000"),
            ("/sys/fs/cgroup/job/memory.stat", "file 3500\ninactive_file 2000\nactive_file 500"),
        ];
        assert_eq!(available_with(&second_version), 3500.0);
        assert_eq!(available_with(&second_version[..3]), 9000.0 - 1024.0);
        assert_eq!(available_with(&second_version[..2]), 102_400.0);
        let first_version = [
            ("/proc/self/cgroup", "3:cpu:/other\n2:memory,hugetlb:/job"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9000"),
            ("/sys/fs/cgroup/memory/memory.usage_in_bytes", "8000"),
            ("/sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 3000"),
        ];
        assert_eq!(available_with(&first_version), 4000.0);
    }
}
