//! When a shard that has run out of work looks for more, and when it sleeps.
//!
//! Whoever wakes a sleeper pays for that, be it another shard, a client on this host or the network
//! card's interrupt, and the request waits for the core to come back. Polling saves both, but only
//! if work comes in time. So a shard counts how its polls end, and after failures it sleeps through
//! more and more pauses before it tries again. That also frees the core for a client that shares it.

use crate::base::host::Nanos;

/// A failed poll adds this much doubt and a successful one takes 1 off, so a shard keeps polling
/// while more than two polls in three succeed.
const DOUBT_OF_FAILURE: u32 = 2;
/// Up to here, every pause is polled. Each further step doubles the pauses between two polls.
const HARMLESS_DOUBT: u32 = 4;
const MOST_DOUBT: u32 = HARMLESS_DOUBT + 8;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Resting,
    /// There was work, and no turn has come up empty since.
    Ready,
    PollingUntil(Nanos),
}

#[derive(Default)]
pub struct Polling {
    state: State,
    doubt: u32,
    /// How many more pauses are slept through.
    skips: u32,
}

impl Polling {
    /// Call after each turn, with whether it `served` anything and the `longest` that a poll may
    /// take. Returns whether to take another turn without sleeping.
    #[inline]
    pub fn goes_on(&mut self, served: bool, longest: Nanos, now: impl Fn() -> Nanos) -> bool {
        self.state = match (served, self.state) {
            _ if longest == 0 => State::Resting,
            (true, State::PollingUntil(_)) => {
                self.doubt = self.doubt.saturating_sub(1);
                self.skip_by_doubt();
                self.after_work()
            }
            (true, _) => self.after_work(),
            // The time counts from here, since sending the replies may have taken longer.
            (false, State::Ready) => State::PollingUntil(now() + longest),
            (false, State::PollingUntil(end)) if now() >= end => {
                self.doubt = (self.doubt + DOUBT_OF_FAILURE).min(MOST_DOUBT);
                self.skip_by_doubt();
                State::Resting
            }
            (false, unchanged) => unchanged,
        };
        !matches!(self.state, State::Resting)
    }

    /// When the current poll gives up.
    pub fn end(&self) -> Option<Nanos> {
        if let State::PollingUntil(end) = self.state { Some(end) } else { None }
    }

    fn skip_by_doubt(&mut self) {
        self.skips = (1 << self.doubt.saturating_sub(HARMLESS_DOUBT)) - 1;
    }

    fn after_work(&mut self) -> State {
        let Some(left) = self.skips.checked_sub(1) else { return State::Ready };
        self.skips = left;
        State::Resting
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONGEST: Nanos = 50;

    /// Serves a request before each pause, at one turn a nanosecond. Returns the time spent polling
    /// and the number of sleeps.
    fn live(polling: &mut Polling, longest: Nanos, pauses: &[Nanos]) -> (Nanos, usize) {
        let (mut polled, mut sleeps) = (0, 0);
        for &pause in pauses {
            let awake = (0..pause).take_while(|&at| polling.goes_on(at == 0, longest, || at));
            let awake = awake.count() as Nanos;
            polled += awake;
            sleeps += usize::from(awake < pause);
        }
        (polled, sleeps)
    }

    #[test]
    fn short_pauses_are_polled_through_despite_a_long_one_now_and_then() {
        let pauses = [10, 40, 10, 9000].repeat(100);
        assert_eq!(live(&mut Polling::default(), LONGEST, &pauses).1, 100);
    }

    #[test]
    fn an_idle_shard_polls_once_and_no_longer_than_it_may() {
        let polling = &mut Polling::default();
        assert_eq!(live(polling, LONGEST, &[9000]), (LONGEST + 1, 1));
        assert!(!polling.goes_on(false, LONGEST, || 0), "a wake-up that brings no work");
    }

    #[test]
    fn polling_that_fails_all_but_stops_and_comes_back_when_it_would_pay() {
        let polling = &mut Polling::default();
        let (polled, _) = live(polling, LONGEST, &[100; 10_000]);
        assert!(polled < 10_000 * LONGEST / 200, "{polled}");
        live(polling, LONGEST, &[10; 600]);
        assert_eq!(live(polling, LONGEST, &[10; 100]).1, 0);
    }

    #[test]
    fn polling_that_fails_half_the_time_is_rare() {
        let mut random = fastrand::Rng::with_seed(1);
        let pauses = Vec::from_iter((0..20_000).map(|_| random.u64(2..2 * LONGEST)));
        let (polled, _) = live(&mut Polling::default(), LONGEST, &pauses);
        assert!(polled < pauses.iter().sum::<Nanos>() / 20, "{polled}");
    }

    #[test]
    fn a_length_of_zero_ends_even_a_poll_that_has_begun() {
        let polling = &mut Polling::default();
        live(polling, LONGEST, &[10]);
        assert!(!polling.goes_on(false, 0, || 0));
        assert_eq!(live(polling, 0, &[10; 100]), (0, 100));
    }
}
