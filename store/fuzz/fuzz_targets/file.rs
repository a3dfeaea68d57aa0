//! RDB files. Every request that the reader emits must be whole, and must succeed. Splitting the
//! file into runs must give the same requests, or the same error.
#![no_main]

use pinion_protocol::{Decoded, Limits, RequestDecoder};
use pinion_store::rdb::{ReadOptions, Run, read, split};
use pinion_store_fuzz::{DATABASES, Shard};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&settings, records)) = data.split_first() else { return };
    // The newest versions have all the types of the older ones.
    let header: &[u8] = [&b"REDIS0014"[..], b"VALKEY081", b""][usize::from(settings >> 2) % 3];
    let options = ReadOptions {
        databases: DATABASES,
        skip_unsupported: settings & 1 == 0,
        drop_expired_before: (settings & 2 != 0).then_some(1 << 40),
    };
    // A checksum of zero is not compared.
    let file = [header, records, b"\xFF\0\0\0\0\0\0\0\0"].concat();
    let (mut shard, mut frames) = (Shard::default(), Vec::new());
    let outcome = read(&mut &file[..], &options, &mut |mut run| {
        frames.extend_from_slice(run);
        while !run.is_empty() {
            let mut args = Vec::new();
            let decoded = RequestDecoder::respb().decode(run, &Limits::default(), &mut args);
            let Ok(Decoded::Frame { len, .. }) = decoded else { panic!("{decoded:?}") };
            if !args[0].is("select") {
                shard.call(&args).unwrap();
            }
            run = &run[len..];
        }
    });
    let mut runs = Vec::new();
    let rest = split(&mut &file[..], &options, 1 << (settings >> 4), &mut |run| runs.push(run));
    let found = Result::<Vec<_>, _>::from_iter(runs.into_iter().map(Run::into_frames));
    let found = found.and_then(|runs| rest.map(|_| runs.concat()));
    let expected = outcome.as_ref().map(|_| frames).map_err(ToString::to_string);
    assert_eq!(found.map_err(|error| error.to_string()), expected);
    if let Err(error) = outcome {
        assert!(!error.to_string().contains(['\r', '\n']));
    }
});
