//! Counting the uses of a shard's hottest keys, beyond what three bits of heat can tell.
//!
//! The table has a fixed size, and sees only keys whose heat is full. A key's hash picks one row. A
//! use of a key that is in its row raises its count, and a use of any other wears down the row's
//! lowest, until that gives way. So a key stays if it has over a 256th of those uses, and usually with
//! far fewer, while keys that are used now and then only displace one another.
//!
//! Counts are on Redis's logarithmic scale at its default settings, and fall by one for each minute
//! without a use.

use fastrand::Rng;

use crate::base::hash::Key;
use crate::table::MAX_HEAT;

const ROWS: usize = 256;
const KEYS_PER_ROW: usize = 4;
/// Redis's count for a new key, and its `lfu-log-factor`.
const ORIGIN: u8 = 5;
const LOG_FACTOR: u32 = 10;
const MINUTE: i64 = 60_000;

#[derive(Clone, Copy, Default)]
struct Tally {
    fingerprint: u32,
    /// Below [`MAX_HEAT`], the place is free.
    count: u8,
    /// When it was last used, in minutes that wrap around.
    minute: u16,
}

impl Tally {
    fn count_at(self, minute: u16) -> u8 {
        // A clock that is set back must not look like 45 days without a use.
        let idle = (minute.wrapping_sub(self.minute) as i16).clamp(0, 255);
        self.count.saturating_sub(idle as u8)
    }
}

pub(crate) struct HotKeys {
    rows: [[Tally; KEYS_PER_ROW]; ROWS],
    random: Rng,
}

/// A key's row, and what tells it from the others there.
fn place_of(database: usize, key: Key) -> (usize, u32) {
    let mixed = (key.hash.slot_bits() ^ database as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mixed >> 56) as usize % ROWS, (mixed >> 24) as u32)
}

fn minute_of(now: i64) -> u16 {
    (now / MINUTE) as u16
}

impl HotKeys {
    pub(crate) fn new(random: Rng) -> Box<Self> {
        Box::new(Self { rows: [[Tally::default(); _]; _], random })
    }

    /// The key's tally, or else the lowest of its row.
    fn tally(&mut self, (row, fingerprint): (usize, u32), minute: u16) -> &mut Tally {
        let rank = |it: &&mut Tally| (it.fingerprint != fingerprint, it.count_at(minute));
        self.rows[row].iter_mut().min_by_key(rank).expect("a row is not empty")
    }

    /// Call for each use of a key whose heat was full already.
    #[inline(never)]
    pub(crate) fn note_use(&mut self, database: usize, key: Key, now: i64) {
        let (place, minute, draw) = (place_of(database, key), minute_of(now), self.random.u32(..));
        let tally = self.tally(place, minute);
        let (count, fingerprint) = (tally.count_at(minute), place.1);
        // One step of the scale stands for this many uses.
        let step = u32::from(count.saturating_sub(ORIGIN)) * LOG_FACTOR + 1;
        let moves = (u64::from(draw) * u64::from(step)) >> 32 == 0;
        if tally.fingerprint == fingerprint {
            let count = count.max(MAX_HEAT).saturating_add(moves.into());
            *tally = Tally { fingerprint, count, minute };
        } else if count < MAX_HEAT || count == MAX_HEAT && moves {
            *tally = Tally { fingerprint, count: MAX_HEAT, minute };
        } else if moves {
            tally.count -= 1;
        }
    }

    /// 0 for a key that is not among the hottest.
    pub(crate) fn count(&self, database: usize, key: Key, now: i64) -> u8 {
        let (row, fingerprint) = place_of(database, key);
        let tally = self.rows[row].iter().find(|it| it.fingerprint == fingerprint);
        tally.map_or(0, |it| it.count_at(minute_of(now)))
    }

    /// Another key gives way only to a higher count.
    pub(crate) fn set_count(&mut self, database: usize, key: Key, count: u8, now: i64) {
        let (place, minute) = (place_of(database, key), minute_of(now));
        let tally = self.tally(place, minute);
        if tally.fingerprint == place.1 || tally.count_at(minute) < count {
            *tally = Tally { fingerprint: place.1, count, minute };
        }
    }
}

#[test]
fn hot_keys_stand_out_in_their_order_and_cool_with_time() {
    const NOW: i64 = 1_000_000_000;
    let (mut keys, mut random) = (HotKeys::new(Rng::with_seed(1)), Rng::with_seed(2));
    for turn in 0..200_000 {
        let other = random.u32(..20_000).to_le_bytes();
        let name: &[u8] = match turn % 200 {
            0..40 => b"hottest",
            40..42 => b"hot",
            _ => &other,
        };
        keys.note_use(0, Key::new(name), NOW);
    }
    let count = |name: &[u8], now| keys.count(0, Key::new(name), now);
    let warmest = (0..20_000u32).map(|other| count(&other.to_le_bytes(), NOW)).max().unwrap();
    let (hottest, hot) = (count(b"hottest", NOW), count(b"hot", NOW));
    assert!(hottest > hot && hot > warmest, "{hottest} {hot} {warmest}");
    assert_eq!(count(b"hottest", NOW + 3 * MINUTE), hottest - 3);
    assert_eq!(keys.count(1, Key::new(b"hottest"), NOW), 0);
}
