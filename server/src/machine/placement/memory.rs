//! A thread's NUMA memory policy.

#![allow(unsafe_code)]

use std::io;

use libc::{MPOL_DEFAULT, MPOL_PREFERRED, c_int, c_ulong};

/// Makes the pages that the calling thread touches first come from `node` while it has any.
/// A policy that the operator chose, as with `numactl`, stays.
pub(crate) fn prefer_node(node: usize) -> io::Result<()> {
    const BITS: usize = c_ulong::BITS as usize;
    if policy()? != MPOL_DEFAULT {
        return Ok(());
    }
    let mut mask: Vec<c_ulong> = vec![0; node / BITS + 1];
    mask[node / BITS] = 1 << (node % BITS);
    // The kernel reads one bit fewer than it is told.
    let bits = mask.len() * BITS + 1;
    // SAFETY: the kernel only reads the mask, which has `bits - 1` bits.
    let status =
        unsafe { libc::syscall(libc::SYS_set_mempolicy, MPOL_PREFERRED, mask.as_ptr(), bits) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn policy() -> io::Result<c_int> {
    let (mut mode, none): (c_int, usize) = (0, 0);
    // SAFETY: with no mask, address or flags, the kernel writes only the mode.
    let status =
        unsafe { libc::syscall(libc::SYS_get_mempolicy, &raw mut mode, none, none, none, none) };
    if status == 0 { Ok(mode) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_reports_the_preference_for_that_thread_alone() {
        let maps = || std::fs::read_to_string("/proc/thread-self/numa_maps").unwrap();
        let thread = std::thread::spawn(move || {
            assert!(prefer_node(1000).is_err());
            prefer_node(0).map(|()| maps())
        });
        assert!(thread.join().unwrap().unwrap().contains(" prefer:0"));
        assert!(!maps().contains(" prefer:0"));
    }
}
