//! Times the server's request decoder over a buffer, and counts what it allocates.

use std::alloc::System;
use std::hint::black_box;
use std::time::Duration;

use pinion_protocol::{Arg, Decoded, Limits, RequestDecoder};
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

use crate::{Result, interrupt};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// A pass goes over a short input again and again, so that reading the clock does not count.
const LEAST_BYTES_A_PASS: usize = 1 << 20;

#[derive(Serialize)]
pub struct Measurement {
    pub bytes: usize,
    /// In the fastest pass.
    pub commands_per_second: f64,
    pub mean_commands_per_second: f64,
    /// In all timed passes together.
    pub allocations: usize,
}

pub fn measure(mut decoder: RequestDecoder, input: &[u8], passes: usize) -> Result<Measurement> {
    // The untimed pass grows the argument list, which a server also keeps between requests.
    let mut args = Vec::new();
    let rounds = LEAST_BYTES_A_PASS.div_ceil(input.len());
    let commands = (decode_all(&mut decoder, input, &mut args)? * rounds) as f64;

    let (mut best, mut total) = (Duration::MAX, Duration::ZERO);
    let region = Region::new(ALLOCATOR);
    for _ in 0..passes {
        interrupt::check()?;
        let start = thread_cpu_time();
        for _ in 0..rounds {
            decode_all(&mut decoder, input, &mut args)?;
        }
        let spent = thread_cpu_time() - start;
        best = best.min(spent);
        total += spent;
    }
    let heap = region.change();
    Ok(Measurement {
        bytes: input.len(),
        commands_per_second: commands / best.as_secs_f64(),
        mean_commands_per_second: commands * passes as f64 / total.as_secs_f64(),
        allocations: heap.allocations + heap.reallocations,
    })
}

/// Returns the number of commands. Each argument's length or value is read, but not its bytes.
#[inline(never)]
fn decode_all<'a>(
    decoder: &mut RequestDecoder,
    mut input: &'a [u8],
    args: &mut Vec<Arg<'a>>,
) -> Result<usize> {
    // As in the server, the limits are not known at compile time.
    let limits = black_box(Limits::default());
    let (mut commands, mut sum) = (0, 0u64);
    while !input.is_empty() {
        args.clear();
        let Ok(Decoded::Frame { len, .. }) = decoder.decode(input, &limits, args) else {
            return Err(format!("command {} does not decode once encoded", commands + 1));
        };
        for arg in args.iter() {
            sum = sum.wrapping_add(match *arg {
                Arg::Bytes(bytes) => bytes.len() as u64,
                Arg::Int(value) | Arg::Millis(value) => value as u64,
                Arg::Float(value) => value.to_bits(),
            });
        }
        commands += 1;
        input = &input[len..];
    }
    black_box(sum);
    Ok(commands)
}

fn thread_cpu_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allocation_is_counted() {
        let region = Region::new(ALLOCATOR);
        black_box(Box::new(1));
        assert!(region.change().allocations > 0);
    }
}
