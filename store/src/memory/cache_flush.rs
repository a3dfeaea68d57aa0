//! Dropping memory from every cache, before a core writes again what a distant one has read.
//!
//! Between the core complexes of an EPYC, a store to a line that another holds costs about 35 ns,
//! and prefetching does not overlap those waits. A flush costs a tenth of that.

/// Drops `items` from every cache. Does nothing except on AMD processors, since it has been
/// measured on no others.
#[inline]
#[allow(unsafe_code)]
pub fn flush_from_caches<T>(items: &[T]) {
    #[cfg(target_arch = "x86_64")]
    if *IS_AMD_WITH_CLFLUSHOPT {
        for line in super::prefetch::lines(items.as_ptr().addr(), size_of_val(items)) {
            // SAFETY: the processor has the instruction, which changes no byte, and the line is
            // mapped because it holds some of `items`.
            unsafe {
                std::arch::asm!("clflushopt [{}]", in(reg) line, options(nostack, preserves_flags))
            };
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = items;
}

#[cfg(target_arch = "x86_64")]
static IS_AMD_WITH_CLFLUSHOPT: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
    use std::arch::x86_64::{__cpuid, __cpuid_count};
    let (maker, extended_features) = (__cpuid(0), 7);
    [maker.ebx, maker.edx, maker.ecx].map(u32::to_le_bytes).as_flattened() == b"AuthenticAMD"
        && maker.eax >= extended_features
        && __cpuid_count(extended_features, 0).ebx >> 23 & 1 == 1
});

#[test]
fn any_slice_can_be_flushed_and_keeps_its_contents() {
    // The address of an empty vector is not mapped.
    flush_from_caches(&Vec::<u64>::new());
    let bytes = Vec::from_iter(0..=255u8);
    (0..bytes.len()).for_each(|start| flush_from_caches(&bytes[start..]));
    assert!(bytes.into_iter().eq(0..=255));
}
