//! `LCS`: the longest common subsequence of two strings.

use pinion_protocol::Reply;

use super::string;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, KeySpec, Result};
use crate::types::value::Value;

const NOT_STRINGS: Error = Error::new("ERR The specified keys must contain string values");
const LEN_AND_IDX: Error =
    Error::new("ERR If you want both the length and indexes, please just use IDX.");
const TOO_LARGE: Error =
    Error::new("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len");

pub(super) const COMMANDS: &[DataCommand] = &[string("lcs", -3, Flags::READONLY, Whole(lcs))
    .keys(KeySpec::range(1, 1, 1, Access::READ))
    .doc(SYNTAX, "Finds the most bytes that two strings share in the same order.")];

const SYNTAX: &str = "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]";

#[derive(Default)]
struct Options {
    len: bool,
    idx: bool,
    with_match_len: bool,
    min_match_len: i64,
}

impl Options {
    fn parse(args: Args) -> Result<Self> {
        let (mut options, mut index) = (Self::default(), 3);
        while let Some(option) = args.get(index) {
            if option.is("len") {
                options.len = true;
            } else if option.is("idx") {
                options.idx = true;
            } else if option.is("withmatchlen") {
                options.with_match_len = true;
            } else if option.is("minmatchlen") && index + 1 < args.len() {
                index += 1;
                options.min_match_len = args.integer(index)?;
            } else {
                return Err(Error::SYNTAX);
            }
            index += 1;
        }
        if options.len && options.idx { Err(LEN_AND_IDX) } else { Ok(options) }
    }
}

/// A stretch of the subsequence that is unbroken in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

fn lcs(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let names = [args.key(1), args.key(2)];
    let limit = keys.store_of(names[0]).max_string_len;
    let values = keys.read_all(&names);
    let text = |index: usize| Value::text_or_empty(values[index]).map_err(|_| NOT_STRINGS);
    let (first, second) = (text(0)?, text(1)?);
    let options = Options::parse(args)?;
    // Valkey's bound, for its table of four bytes a cell. It bounds the time as well.
    if (first.len() + 1).saturating_mul(second.len() + 1).saturating_mul(4) > limit {
        return Err(TOO_LARGE);
    }
    let mut runs = common_runs(&first, &second);
    let total = runs.iter().map(|run| run.len as i64).sum();
    if options.idx {
        runs.retain(|run| run.len as i64 >= options.min_match_len);
        reply.map(2);
        reply.bulk(b"matches");
        reply.array(runs.len());
        runs.iter().for_each(|run| reply_run(run, options.with_match_len, reply));
        reply.bulk(b"len");
        reply.integer(total);
    } else if options.len {
        reply.integer(total);
    } else {
        let parts = runs.iter().rev().map(|run| &first[run.starts[0]..][..run.len]);
        reply.bulk(&parts.collect::<Vec<_>>().concat());
    }
    Ok(())
}

fn reply_run(run: &Run, with_len: bool, reply: &mut Reply) {
    reply.array(2 + usize::from(with_len));
    for start in run.starts {
        reply.array(2);
        reply.integer(start as i64);
        reply.integer((start + run.len - 1) as i64);
    }
    if with_len {
        reply.integer(run.len as i64);
    }
}

/// The last run comes first. Among equally long subsequences, this picks the one that Valkey does.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    // A bit for each pair of prefixes: whether shortening the first loses less than the second.
    let mut shorten_first = vec![0u64; (first.len() * second.len()).div_ceil(64)];
    let mut lengths = vec![0u32; second.len()];
    let mut cell = 0;
    for byte in first {
        let (mut diagonal, mut left) = (0, 0);
        for (other, length) in second.iter().zip(&mut lengths) {
            let above = *length;
            shorten_first[cell / 64] |= u64::from(above > left) << (cell % 64);
            left = if byte == other { diagonal + 1 } else { above.max(left) };
            (*length, diagonal) = (left, above);
            cell += 1;
        }
    }

    let mut runs: Vec<Run> = Vec::new();
    let (mut row, mut column) = (first.len(), second.len());
    while row > 0 && column > 0 {
        let (starts, cell) = ([row - 1, column - 1], (row - 1) * second.len() + column - 1);
        if first[row - 1] == second[column - 1] {
            match runs.last_mut() {
                Some(run) if run.starts == [row, column] => *run = Run { starts, len: run.len + 1 },
                _ => runs.push(Run { starts, len: 1 }),
            }
            [row, column] = starts;
        } else if shorten_first[cell / 64] >> (cell % 64) & 1 == 1 {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn the_subsequence_is_the_one_valkey_picks() {
        Harness::new().check(
            "mset a ohmytext b mynewtext c ab d ba => OK
             lcs a b => 'mytext'
             lcs c d => 'b'
             lcs a none => ''
             lcs a b LEN => 6
             lcs a b IDX => {'matches': [[[4 7] [5 8]] [[2 3] [0 1]]], 'len': 6}
             lcs a b IDX MINMATCHLEN 4 WITHMATCHLEN => {'matches': [[[4 7] [5 8] 4]], 'len': 6}
             lcs a b IDX LEN => ERR If you want both the length and indexes, please just use IDX.
             lcs a b MINMATCHLEN => ERR syntax error",
        );
    }

    #[test]
    fn the_work_is_bounded() {
        let mut harness = Harness::new();
        harness.limit_strings(1 << 20).check(
"setrange a 510 x => 511
             lcs a a LEN => 511
             append a x => 512
             lcs a a LEN => ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
);
    }
}
