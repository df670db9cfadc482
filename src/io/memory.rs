//! Hints to the CPU's caches and to the allocator. None has any effect but on speed and size.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64 as x86;

const LINE_BYTES: usize = 64;

/// Starts to load `value` into the CPU's cache, so that the wait for memory overlaps other work.
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    {
        let start = std::ptr::from_ref(value).cast::<i8>();
        let lead_bytes = start.addr() % LINE_BYTES;
        for offset in (0..lead_bytes + size_of_val(value)).step_by(LINE_BYTES) {
            // SAFETY: a prefetch may name any address, and every x86-64 has it.
            unsafe { x86::_mm_prefetch::<{ x86::_MM_HINT_T0 }>(start.wrapping_add(offset)) };
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// Copies `data` to memory that the CPU will not read again, without pushing anything out of its caches.
///
/// # Safety
/// `to` must be valid for `data.len()` bytes that nobody else reads or writes.
pub(super) unsafe fn copy_past_caches(data: &[u8], to: *mut u8) {
    let (lead, rest) = data.split_at(to.align_offset(LINE_BYTES).min(data.len()));
    let (lines, tail) = rest.split_at(rest.len() - rest.len() % LINE_BYTES);
    // SAFETY: the three parts make up `data`, the lines go to an aligned place, and the fence orders
    // them before any later store.
    unsafe {
        to.copy_from_nonoverlapping(lead.as_ptr(), lead.len());
        let to = to.add(lead.len());
        to.add(lines.len()).copy_from_nonoverlapping(tail.as_ptr(), tail.len());
        #[cfg(target_arch = "x86_64")]
        {
            for (at, piece) in lines.as_chunks::<16>().0.iter().enumerate() {
                x86::_mm_stream_si128(
                    to.cast::<x86::__m128i>().add(at),
                    x86::_mm_loadu_si128(piece.as_ptr().cast()),
                );
            }
            x86::_mm_sfence();
        }
        #[cfg(not(target_arch = "x86_64"))]
        to.copy_from_nonoverlapping(lines.as_ptr(), lines.len());
    }
}

/// Has all threads share the system allocator's heap, so that one can use what another has freed. The main
/// thread loads the index there, and the shards replace its tables.
pub(crate) fn share_system_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a limit.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Gives memory that has long been free back to the system. The allocator does so only while it is busy.
pub(crate) fn release_free_memory() {
    super::huge::trim();
    // SAFETY: it may be called on any thread at any time outside the allocator.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_past_the_caches_is_exact_at_any_alignment_and_length() {
        let data: Vec<u8> = (1..=255).collect();
        for (start, len) in (0..70).flat_map(|start| (0..data.len()).map(move |len| (start, len))) {
            let mut target = vec![0; 400];
            // SAFETY: the target is ours and long enough.
            unsafe { copy_past_caches(&data[..len], target[start..].as_mut_ptr()) };
            assert_eq!(target, [&vec![0; start], &data[..len], &vec![0; 400 - start - len]].concat());
        }
    }
}
