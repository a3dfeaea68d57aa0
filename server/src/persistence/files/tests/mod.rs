mod crashes;
mod damage;
mod fixtures;
mod import;
mod sharing;
mod simulated_disk;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pinion_protocol::{Decoded, Limits, RequestDecoder, encode_respb};
use pinion_store::rdb;

use super::disk::Disk;
use super::{Directory, Log, Refused, Sink, Target};
use crate::config::Config;
use crate::shared::disk::Progress;

fn logging_in(dir: &Path) -> Config {
    let mut config = Config { dir: dir.to_owned(), appendonly: true, ..Config::default() };
    config.save.points.clear();
    config
}

/// The block that sets the key `number`.
fn block(number: usize) -> Vec<u8> {
    let mut frames = Vec::new();
    encode_respb(&["SELECT", "0"], 0, &mut frames);
    encode_respb(&["SET", &number.to_string(), &"v".repeat(number % 7 * 9)], 0, &mut frames);
    frames
}

/// Writes an RDB image of the keys below `count`.
fn write_image<W: io::Write>(out: W, count: usize) -> io::Result<W> {
    const SELECT_0: [u8; 2] = [0xFE, 0];
    let mut writer = rdb::Writer::new(out, 0, rdb::Version::PLAIN)?;
    writer.records(&SELECT_0)?;
    for key in (0..count).map(|number| number.to_string()) {
        writer.records(&[&[0, key.len() as u8], key.as_bytes(), b"\x01v"].concat())?;
    }
    writer.finish()
}

fn save<D: Disk>(directory: &Directory<D>, target: Target, count: usize) -> io::Result<D::File> {
    write_image(directory.snapshot(target)?, count)?.finish()
}

struct Loaded<D: Disk> {
    /// Each with spaces between its words.
    commands: Vec<String>,
    log: Option<Log<D>>,
}

#[derive(Default)]
struct Commands {
    /// Each with spaces between its words.
    applied: Vec<String>,
    damage: Option<rdb::ReadError>,
    refusal: Option<Refused>,
}

impl Sink for Commands {
    fn run_len(&self) -> usize {
        100
    }

    fn push(&mut self, run: rdb::Run) {
        let frames = run.into_frames().map_err(|error| _ = self.damage.get_or_insert(error));
        let mut frames = frames.as_deref().unwrap_or_default();
        while !frames.is_empty() {
            let mut args = Vec::new();
            let decoded = RequestDecoder::respb().decode(frames, &Limits::default(), &mut args);
            let Ok(Decoded::Frame { len, .. }) = decoded else { panic!("{decoded:?}") };
            let words: Vec<_> = args.iter().map(|arg| arg.to_text()).collect();
            self.applied.push(String::from_utf8_lossy(&words.join(&b' ')).into_owned());
            frames = &frames[len..];
        }
    }

    fn check_records(&mut self) -> Result<(), rdb::ReadError> {
        self.damage.take().map_or(Ok(()), Err)
    }

    fn finish(&mut self) -> Result<(), Refused> {
        self.refusal.take().map_or(Ok(()), Err)
    }
}

impl<D: Disk> Loaded<D> {
    fn from(directory: &Directory<D>, config: &Config) -> Result<Self, String> {
        let mut commands = Commands::default();
        let log = directory.load(config, &mut commands, &Progress::default())?.log;
        Ok(Self { commands: commands.applied, log })
    }

    /// How many keys were set. They must be 0, 1, 2 and so on.
    fn count(&self) -> usize {
        let keys = self.commands.iter().filter_map(|it| it.strip_prefix("SET ")?.split(' ').next());
        let keys: Vec<usize> = keys.map(|key| key.parse().unwrap()).collect();
        assert_eq!(keys, Vec::from_iter(0..keys.len()), "not a prefix of the writes");
        keys.len()
    }
}

fn load(config: &Config) -> Result<Loaded<super::disk::RealDisk>, String> {
    Loaded::from(&Directory::open(config)?, config)
}

/// Writes keys 0 and 1 to a base, 2 and 3 to its log, and 4 and 5 to a log that follows.
fn write_two_logs(config: &Config) {
    let directory = Directory::open(config).unwrap();
    let mut log = None;
    for first in [2, 4] {
        directory.start_log(&mut log).unwrap();
        let log = log.as_mut().unwrap();
        log.append(&block(first)).unwrap();
        log.append(&block(first + 1)).unwrap();
    }
    save(&directory, Target::Base(1), 2).unwrap();
    log.unwrap().close().unwrap();
}

fn contents(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.file_name().unwrap().into(), fs::read(&path).unwrap())).collect()
}
