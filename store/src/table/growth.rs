//! When a table grows, and by how much. Loads are in percent.

#[derive(Clone, Copy)]
pub(super) enum Growth {
    /// An entry of 34 bytes takes 43 to 53 of the table.
    Quick,
    /// It takes 40 to 45, for twice as many resizes and somewhat longer probes.
    Frugal,
}

impl Growth {
    /// The load at which the table grows.
    #[inline(always)]
    pub(super) fn full(self) -> usize {
        match self {
            Self::Quick => 80,
            Self::Frugal => 85,
        }
    }

    pub(super) fn step(self, homes: usize) -> usize {
        match self {
            Self::Quick => homes / 4,
            Self::Frugal => homes / 8,
        }
    }

    /// The slots that an insertion sweeps. A table that resizes often must not spend long on it.
    #[inline(always)]
    pub(super) fn sweep(self) -> usize {
        match self {
            Self::Quick => super::SWEEP_PER_CHANGE,
            Self::Frugal => 4 * super::SWEEP_PER_CHANGE,
        }
    }

    /// The loads of the old and the new array up to which a sweep may pause. Past the first, probes
    /// grow long, and past the second the new array starts crowded.
    #[inline(always)]
    pub(super) fn pause_limits(self) -> (usize, usize) {
        match self {
            Self::Quick => (88, 76),
            Self::Frugal => (90, 80),
        }
    }
}

#[test]
fn a_frugal_table_stays_dense_without_a_shuffle() {
    let mut table = super::Table::default();
    for name in (0..100_000u32).map(u32::to_le_bytes) {
        table.insert_frugally(crate::Key::new(&name), ());
        assert!(table.len() < 100 || table.len() * 100 >= table.homes() * 75);
    }
    assert_eq!(table.shuffles(), 0);
}
