//! Sorting a run of frames into a share for each shard, so that all can replay at once.
//!
//! Only writes to the same key need to keep their order. So a frame goes to the owner of its keys,
//! unless some frame of the run has keys on several shards. Then shard 0 gets every frame with more
//! than one key, and every other frame for any of those keys. If a frame may reach keys that it does
//! not name, or is not valid, shard 0 gets the whole run.

use std::ops::Range;

use pinion_protocol::{Arg, Decoded, Limits, Request, RequestDecoder};
use pinion_store::KeyHash;
use pinion_store::memory::prefetch_beyond;
use pinion_store::spec::Action;

use crate::commands::table::{Implementation, Registered, TABLE};
use crate::shared::replay_queue::{Dealt, Share};

/// A longer run holds huge values, and is not worth the memory of a copy.
const LONGEST_DEALT: usize = 16 << 20;
/// Keys are told apart by this many groups of hashes. Those of a group merely stay together.
const GROUPS: usize = 1 << 16;

#[derive(Clone, Copy)]
enum Target {
    Select,
    /// The owner and the group of its first key.
    Key(u16, u16),
}

/// What a pass over a run has found.
#[derive(Default)]
struct Survey {
    /// Each frame's end and target.
    frames: Vec<(u32, Target)>,
    /// The groups of the keys of all frames that have several.
    linked: Vec<u16>,
    spans_shards: bool,
    is_indivisible: bool,
    last_select: Range<usize>,
}

/// Each share leaves its connection in the database that the run ends in.
pub(crate) fn deal(run: Vec<u8>, shards: usize) -> Dealt {
    if shards == 1 {
        return Dealt {
            shares: vec![Share { frames: run, ..Share::default() }],
            is_tangled: false,
        };
    }
    let mut survey = Survey::of(&run, shards);
    let mut shares = Vec::from_iter((0..shards).map(|_| Share::default()));
    if survey.is_indivisible {
        for share in &mut shares[1..] {
            share.frames = run[survey.last_select.clone()].to_vec();
            share.positions.push(u32::MAX);
        }
        shares[0].frames = run;
    } else {
        if survey.spans_shards {
            survey.gather_linked_keys();
        }
        survey.fill(&mut shares, &run);
    }
    shares[0].borrows = survey.spans_shards;
    Dealt { shares, is_tangled: survey.is_indivisible || survey.spans_shards }
}

/// Where the frame with this index ends, or where the valid frames do if that is sooner.
pub(crate) fn frame_end(frames: &[u8], index: usize) -> u32 {
    let (mut decoder, mut args, mut end) = (RequestDecoder::respb(), Vec::new(), 0);
    for _ in 0..=index {
        args.clear();
        match decoder.decode(&frames[end..], &file_limits(), &mut args) {
            Ok(Decoded::Frame { len, .. }) => end += len,
            _ => break,
        }
    }
    end.try_into().unwrap_or(u32::MAX)
}

fn file_limits() -> Limits {
    let mut limits = Limits::default();
    limits.max_bulk_len = u32::MAX as usize;
    limits
}

impl Survey {
    fn of(run: &[u8], shards: usize) -> Self {
        let mut survey = Self { is_indivisible: run.len() > LONGEST_DEALT, ..Self::default() };
        let (table, mut decoder, limits) = (&*TABLE, RequestDecoder::respb(), file_limits());
        let (mut args, mut end) = (Vec::new(), 0);
        while end < run.len() {
            args.clear();
            let decoded = decoder.decode(&run[end..], &limits, &mut args);
            let Ok(Decoded::Frame { len, mux, request }) = decoded else {
                return Self { is_indivisible: true, ..survey };
            };
            prefetch_beyond(&run[end..end + len]);
            end += len;
            let command = match request {
                Request::Command(opcode) if mux == 0 => table.resolve(opcode, &args).ok(),
                _ => None,
            };
            match command.and_then(|command| survey.target(command, &args, shards)) {
                Some(target) => {
                    if let Target::Select = target {
                        survey.last_select = end - len..end;
                    }
                    if !survey.is_indivisible {
                        survey.frames.push((end as u32, target));
                    }
                }
                None => survey.is_indivisible = true,
            }
        }
        survey
    }

    #[inline]
    fn target(&mut self, command: &Registered, args: &[Arg], shards: usize) -> Option<Target> {
        let place = |index: usize| {
            let hash = KeyHash::of(args[index].bytes());
            (hash.shard(shards) as u16, hash.shard(GROUPS) as u16)
        };
        if let Some((owner, group)) = command.only_key.map(|index| place(index.into())) {
            return Some(Target::Key(owner, group));
        }
        let Implementation::Data(data) = command.implementation else {
            return (command.spec.name == "select").then_some(Target::Select);
        };
        if !matches!(data.action, Action::Whole(_) | Action::Blocking(..) | Action::PerKey { .. }) {
            return None;
        }
        let mut keys = command.spec.key_positions(args).map(place);
        let (owner, group) = keys.next()?;
        for (other_owner, other_group) in keys {
            self.linked.extend([group, other_group]);
            self.spans_shards |= other_owner != owner;
        }
        Some(Target::Key(owner, group))
    }

    /// Gives shard 0 all frames for the keys that some frame names beside others.
    fn gather_linked_keys(&mut self) {
        let mut is_linked = vec![false; GROUPS];
        self.linked.iter().for_each(|&group| is_linked[usize::from(group)] = true);
        for (_, target) in &mut self.frames {
            if let Target::Key(owner, group) = target
                && is_linked[usize::from(*group)]
            {
                *owner = 0;
            }
        }
    }

    fn fill(&self, shares: &mut [Share], run: &[u8]) {
        let shards = shares.len();
        // A first pass sizes the buffers, so that none is copied as it grows.
        let mut sizes = vec![(0, 0); shards];
        self.visit(run, shards, |shard, frame, _| {
            sizes[shard] = (sizes[shard].0 + frame.len(), sizes[shard].1 + 1);
        });
        for (share, (bytes, count)) in shares.iter_mut().zip(sizes) {
            share.frames.reserve_exact(bytes);
            share.positions.reserve_exact(count);
        }
        self.visit(run, shards, |shard, frame, position| {
            shares[shard].frames.extend_from_slice(frame);
            shares[shard].positions.push(position);
        });
    }

    /// Shows `give` each frame of each share, with its shard and its position.
    #[inline]
    fn visit(&self, run: &[u8], shards: usize, mut give: impl FnMut(usize, &[u8], u32)) {
        // The last `SELECT`, and for each shard the position of the last that it has got.
        let (mut select, mut selected_at, mut seen) = (&run[..0], 0, vec![0; shards]);
        let mut start = 0;
        for &(end, target) in &self.frames {
            let frame = &run[std::mem::replace(&mut start, end as usize)..end as usize];
            let shard = match target {
                Target::Key(owner, _) => usize::from(owner),
                Target::Select if frame == select => continue,
                // Shard 0 gets it at once, so that an invalid one is refused even if nothing follows.
                Target::Select => {
                    (select, selected_at, seen[0]) = (frame, end, end);
                    0
                }
            };
            if std::mem::replace(&mut seen[shard], selected_at) != selected_at {
                give(shard, select, end);
            }
            give(shard, frame, end);
        }
        for shard in (0..shards).filter(|&shard| seen[shard] != selected_at) {
            give(shard, select, u32::MAX);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;
    use pinion_protocol::encode_respb;

    use super::*;

    /// For each key, the commands that name it, each after the database that it runs in.
    type Histories = BTreeMap<String, Vec<String>>;

    fn histories(mut frames: &[u8], database: &mut String) -> Histories {
        let mut histories = Histories::new();
        while !frames.is_empty() {
            let mut args = Vec::new();
            let decoded = RequestDecoder::respb().decode(frames, &Limits::default(), &mut args);
            let Ok(Decoded::Frame { len, .. }) = decoded else { panic!("{decoded:?}") };
            let text = |arg: &Arg| String::from_utf8_lossy(&arg.to_text()).into_owned();
            let words = Vec::from_iter(args.iter().map(text));
            if words[0] == "SELECT" {
                *database = words[1].clone();
            }
            for key in words.iter().filter(|word| word.starts_with("key")) {
                histories.entry(key.clone()).or_default().push(format!("{database} {words:?}"));
            }
            frames = &frames[len..];
        }
        histories
    }

    fn random_run(random: &mut Rng, rare: &str) -> Vec<u8> {
        let mut run = Vec::new();
        for count in 0..random.usize(..200) {
            let forms = ["SET $ #", "RPUSH $ #", "DEL $", "XGROUP SETID $ g #", "SELECT %", rare];
            let word = |word| match word {
                "$" => format!("key{}", random.u8(..100)),
                "#" => count.to_string(),
                "%" => random.u8(..2).to_string(),
                _ => word.to_owned(),
            };
            let form = forms[count % if count % 5 == 0 { 6 } else { 5 }];
            encode_respb(&Vec::from_iter(form.split(' ').map(word)), 0, &mut run);
        }
        run
    }

    #[test]
    fn each_key_has_all_its_commands_in_one_share_in_order_and_in_the_right_database() {
        let rare = ["INCR $", "RENAME $ $", "MSET $ # $ #", "ZUNIONSTORE $ 2 $ $", "FLUSHDB"];
        for seed in 0..200 {
            let random = &mut Rng::with_seed(seed);
            let shards = random.choice([1, 2, 3, 64]).unwrap();
            let (mut database, mut databases) = (String::new(), vec![String::new(); shards]);
            for _ in 0..5 {
                let rare = random.choice(rare).unwrap();
                let run = random_run(random, rare);
                let (expected, mut found) = (histories(&run, &mut database), Histories::new());
                let Dealt { shares, is_tangled } = deal(run, shards);
                assert!(!is_tangled || rare != "INCR $");
                for (shard, share) in shares.iter().enumerate() {
                    assert!(share.positions.is_sorted());
                    for (key, history) in histories(&share.frames, &mut databases[shard]) {
                        let owner = KeyHash::of(key.as_bytes()).shard(shards);
                        assert!(shard == owner || is_tangled && shard == 0, "seed {seed}");
                        assert_eq!(found.insert(key, history), None, "seed {seed}");
                    }
                    assert_eq!(databases[shard], database, "seed {seed}");
                }
                assert_eq!(found, expected, "seed {seed}");
            }
        }
    }

    #[test]
    fn a_run_stays_whole_for_a_frame_that_is_invalid_or_may_reach_any_key() {
        let frame = |line: &str, mux| {
            let mut frame = Vec::new();
            encode_respb(&Vec::from_iter(line.split(' ')), mux, &mut frame);
            frame
        };
        let lines =
            ["FLUSHALL", "SWAPDB 0 1", "SORT a BY w* STORE b", "EVAL x 1 a", "NONE a", "SET a"];
        let others = [frame("SET a 1", 1), frame("SET a 1", 0)[..7].to_vec(), vec![0xEE; 9]];
        for odd in lines.map(|line| frame(line, 0)).into_iter().chain(others) {
            let run = [frame("SET b 1", 0), frame("SET c 1", 0), odd].concat();
            let dealt = deal(run.clone(), 64);
            assert!(dealt.is_tangled && dealt.shares[0].frames == run, "{}", run.escape_ascii());
        }
    }
}
