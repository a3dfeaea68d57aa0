//! After a failure at any step and a loss of power, a load gives a prefix with every synced write.

use std::ops::Range;
use std::path::Path;

use fastrand::Rng;

use super::simulated_disk::SimulatedDisk;
use super::{Loaded, block, logging_in, save};
use crate::config::Config;
use crate::persistence::files::{Directory, Log, Target};

const NEVER: Range<usize> = 0..0;
/// `a` appends, `s` syncs, `r` rotates the log, and `b` writes the current log's base.
const SCRIPT: &str = "aasaarasasbaarasraasbasaa";

/// The least and the most writes that a load may give.
#[derive(Clone, Copy, Debug, Default)]
struct Promise {
    synced: usize,
    written: usize,
}

/// Uses the files as the server does.
struct Writer {
    directory: Directory<SimulatedDisk>,
    log: Option<Log<SimulatedDisk>>,
    promise: Promise,
    /// The writes before the current log, unless it has its base already.
    due_in_base: Option<usize>,
    /// Writes are refused until a new log has its base.
    broken: bool,
}

impl Writer {
    fn start(disk: &SimulatedDisk, promise: Promise, case: &str) -> Result<Self, String> {
        let config = logging_in(Path::new("/data"));
        let directory = Directory::open_on(disk.clone(), &config)?;
        let loaded = Loaded::from(&directory, &config)?;
        let count = loaded.count();
        assert!((promise.synced..=promise.written).contains(&count), "{case}: {count} {promise:?}");
        // Clients can now read all that was loaded, so none of it may be lost any more.
        let promise = Promise { synced: count, written: count };
        let broken = loaded.log.is_none();
        Ok(Self { directory, log: loaded.log, promise, due_in_base: None, broken })
    }

    fn act(&mut self, action: char) {
        if self.broken {
            self.broken = !(self.rotate() && self.write_base());
        }
        let Some(log) = self.log.as_mut().filter(|_| !self.broken) else { return };
        match action {
            'a' => {
                self.promise.written += log.append(&block(self.promise.written)).is_ok() as usize
            }
            's' if log.sync().is_ok() => self.promise.synced = self.promise.written,
            's' => self.broken = true,
            // An empty block is refused like any other if the log is no longer whole.
            'r' if log.append(&[]).is_err() => self.broken = true,
            'r' => _ = self.rotate(),
            _ => _ = self.write_base(),
        }
    }

    fn rotate(&mut self) -> bool {
        let started = self.directory.start_log(&mut self.log).is_ok();
        if started {
            self.due_in_base = Some(self.promise.written);
        }
        started
    }

    fn write_base(&mut self) -> bool {
        let (Some(log), Some(count)) = (&self.log, self.due_in_base.take()) else { return false };
        let saved = save(&self.directory, Target::Base(log.generation()), count).is_ok();
        if saved {
            self.promise.synced = self.promise.synced.max(count);
        }
        saved
    }
}

/// Starts, and runs the script, on a disk that fails at the given steps.
fn run(
    disk: &SimulatedDisk,
    promise: Promise,
    script: &str,
    failing: Range<usize>,
    case: &str,
) -> Promise {
    disk.fail(failing.clone());
    match Writer::start(disk, promise, case) {
        Ok(mut writer) => {
            script.chars().for_each(|action| writer.act(action));
            writer.promise
        }
        Err(error) => {
            assert!(disk.steps() > failing.start && !failing.is_empty(), "{case}: {error}");
            assert!(!error.contains("damage") && !error.contains("missing"), "{case}: {error}");
            promise
        }
    }
}

fn steps_of_script() -> usize {
    let disk = SimulatedDisk::default();
    let promise = run(&disk, Promise::default(), SCRIPT, NEVER, "no failure");
    assert_eq!(promise.written, SCRIPT.matches('a').count());
    disk.steps()
}

/// Loses power, then fails again while recovering and writing on, and loses power once more.
fn recover(disk: &SimulatedDisk, promise: Promise, case: &str) {
    let disk_steps = disk.steps() as u64;
    for seed in 0..6 {
        let (case, rng) =
            (&format!("{case}, seed {seed}"), &mut Rng::with_seed(seed << 32 | disk_steps));
        run(&disk.after_power_loss(&mut rng.clone()), promise, "", NEVER, case);
        let disk = disk.after_power_loss(rng);
        let death = rng.usize(..40);
        let promise = run(&disk, promise, "asarasba", death..usize::MAX, case);
        run(&disk.after_power_loss(rng), promise, "", NEVER, case);
    }
}

#[test]
fn power_is_lost_at_each_step() {
    for step in 0..=steps_of_script() {
        let (disk, case) = (SimulatedDisk::default(), format!("power lost at {step}"));
        recover(&disk, run(&disk, Promise::default(), SCRIPT, step..usize::MAX, &case), &case);
    }
}

#[test]
fn the_process_is_killed_at_each_step_and_power_is_lost_after_the_restart() {
    for step in 0..=steps_of_script() {
        for script in ["", "as"] {
            let (disk, case) = (SimulatedDisk::default(), format!("killed at {step}"));
            let promise = run(&disk, Promise::default(), SCRIPT, step..usize::MAX, &case);
            recover(&disk, run(&disk, promise, script, NEVER, &case), &case);
        }
    }
}

#[test]
fn the_disk_fails_for_a_while_at_each_step() {
    for step in 0..steps_of_script() {
        for (failures, actions) in
            [1, 2, 3].into_iter().flat_map(|it| [(it, 9), (it, 16), (it, 25)])
        {
            let disk = SimulatedDisk::default();
            let case = format!("{failures} failures at {step} in {actions} actions");
            let script = &SCRIPT[..actions];
            recover(
                &disk,
                run(&disk, Promise::default(), script, step..step + failures, &case),
                &case,
            );
        }
    }
}

#[test]
fn a_failed_sync_is_never_followed_by_a_success() {
    let disk = SimulatedDisk::default();
    let mut writer = Writer::start(&disk, Promise::default(), "").unwrap();
    "asa".chars().for_each(|action| writer.act(action));
    disk.fail(0..1);
    let log = writer.log.as_mut().unwrap();
    assert!(log.sync().is_err() && log.sync().is_err() && log.append(&block(2)).is_err());
    // The next log does not follow, so without a base it is not loaded after the gap.
    assert!(writer.rotate());
    let log = writer.log.as_mut().unwrap();
    log.append(&block(2)).and_then(|()| log.sync()).unwrap();
    recover(&disk, Promise { synced: 1, written: 1 }, "failed sync");
}

#[test]
fn a_snapshot_replaces_the_old_one_whole_or_not_at_all() {
    let config = Config { appendonly: false, ..logging_in(Path::new("/data")) };
    let target = || Target::Rdb(config.dbfilename.clone());
    let mut outcomes = Vec::new();
    for (step, seed) in (0..20).flat_map(|step| (0..8).map(move |seed| (step, seed))) {
        let disk = SimulatedDisk::default();
        let directory = Directory::open_on(disk.clone(), &config).unwrap();
        save(&directory, target(), 1).unwrap();
        disk.fail(step..if seed % 2 == 0 { step + 1 } else { usize::MAX });
        let saved = save(&directory, target(), 3).is_ok();
        let disk = disk.after_power_loss(&mut Rng::with_seed(seed));
        let directory = Directory::open_on(disk.clone(), &config).unwrap();
        let count = Loaded::from(&directory, &config).unwrap().count();
        assert!(count == 3 || count == 1 && !saved, "step {step}, seed {seed}: {count}");
        assert_eq!(super::Disk::list(&disk, &config.dir).unwrap(), ["dump.rdb"]);
        outcomes.push(saved);
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}
