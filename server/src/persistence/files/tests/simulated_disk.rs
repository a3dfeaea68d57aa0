//! A disk that fails on demand, and loses any part of what was not synced when the power goes.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use fastrand::Rng;

use crate::persistence::files::disk::{Disk, DiskFile};

/// Writes reach the platter in pieces of this size, which is small enough to tear headers.
const PIECE_LEN: usize = 16;

#[derive(Clone, Default)]
pub struct SimulatedDisk(Rc<RefCell<State>>);

pub struct SimulatedFile(SimulatedDisk, usize);

#[derive(Clone, Default)]
struct State {
    files: Vec<Cached<Vec<u8>, Edit>>,
    directories: BTreeMap<PathBuf, Cached<Entries, Relink>>,
    /// The directories whose parent has not been synced since they were made.
    unsynced_directories: BTreeSet<PathBuf>,
    steps: usize,
    failing: Range<usize>,
}

type Entries = BTreeMap<PathBuf, usize>;

#[derive(Clone)]
enum Edit {
    Write(usize, Vec<u8>),
    Resize(usize),
}

/// One atomic change to a directory.
#[derive(Clone)]
struct Relink {
    remove: Option<PathBuf>,
    add: Option<(PathBuf, usize)>,
}

trait Change<T> {
    fn apply(&self, to: &mut T);
}

impl Change<Vec<u8>> for Edit {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Resize(len) => bytes.resize(*len, 0),
            Self::Write(offset, piece) => {
                bytes.resize(bytes.len().max(offset + piece.len()), 0);
                bytes[*offset..][..piece.len()].copy_from_slice(piece);
            }
        }
    }
}

impl Change<Entries> for Relink {
    fn apply(&self, entries: &mut Entries) {
        entries.retain(|path, _| Some(path) != self.remove.as_ref());
        entries.extend(self.add.clone());
    }
}

#[derive(Clone)]
struct Cached<T, C> {
    visible: T,
    durable: T,
    pending: Vec<C>,
}

impl<T: Default, C> Default for Cached<T, C> {
    fn default() -> Self {
        Self { visible: T::default(), durable: T::default(), pending: Vec::new() }
    }
}

impl<T: Clone, C: Change<T>> Cached<T, C> {
    fn change(&mut self, change: C) {
        change.apply(&mut self.visible);
        self.pending.push(change);
    }

    fn sync(&mut self) {
        self.pending.drain(..).for_each(|change| change.apply(&mut self.durable));
    }

    fn lose_power(&mut self, rng: &mut Rng) {
        let survival = rng.choice([0.0, 0.5, 0.9, 1.0]).unwrap();
        self.pending.retain(|_| rng.f64() < survival);
        self.sync();
        self.visible = self.durable.clone();
    }
}

impl SimulatedDisk {
    /// Makes these of the changing operations fail, counted from now. A range that ends at
    /// `usize::MAX` stands for the death of the process, which leaves the page cache intact.
    pub fn fail(&self, steps: Range<usize>) {
        let mut state = self.0.borrow_mut();
        (state.steps, state.failing) = (0, steps);
    }

    pub fn steps(&self) -> usize {
        self.0.borrow().steps
    }

    /// One of the disks that a loss of power could leave now.
    pub fn after_power_loss(&self, rng: &mut Rng) -> Self {
        let mut state = self.0.borrow().clone();
        state.failing = 0..0;
        state.files.iter_mut().for_each(|file| file.lose_power(rng));
        state.directories.values_mut().for_each(|directory| directory.lose_power(rng));
        let unsynced = std::mem::take(&mut state.unsynced_directories);
        state.directories.retain(|path, _| !unsynced.contains(path) || rng.bool());
        Self(Rc::new(RefCell::new(state)))
    }

    fn step(&self) -> io::Result<RefMut<'_, State>> {
        let mut state = self.0.borrow_mut();
        state.steps += 1;
        if state.failing.contains(&(state.steps - 1)) {
            return Err(ErrorKind::StorageFull.into());
        }
        Ok(state)
    }

    fn relink(&self, path: &Path, relink: Relink) -> io::Result<()> {
        self.step()?.directories.entry(path.parent().unwrap().into()).or_default().change(relink);
        Ok(())
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        let state = self.0.borrow();
        let directory = state.directories.get(path.parent().unwrap());
        directory.and_then(|it| it.visible.get(path).copied()).ok_or(ErrorKind::NotFound.into())
    }
}

impl Disk for SimulatedDisk {
    type File = SimulatedFile;
    type Lock = ();

    fn open(&self, path: &Path) -> io::Result<SimulatedFile> {
        Ok(SimulatedFile(self.clone(), self.find(path)?))
    }

    fn open_writable(&self, path: &Path) -> io::Result<SimulatedFile> {
        self.open(path)
    }

    fn create(&self, path: &Path) -> io::Result<SimulatedFile> {
        let file = self.create_anonymous(path)?;
        self.relink(path, Relink { remove: None, add: Some((path.into(), file.1)) })?;
        Ok(file)
    }

    fn create_anonymous(&self, _: &Path) -> io::Result<SimulatedFile> {
        let files = &mut self.0.borrow_mut().files;
        files.push(Cached::default());
        Ok(SimulatedFile(self.clone(), files.len() - 1))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let add = Some((to.into(), self.find(from)?));
        self.relink(to, Relink { remove: Some(from.into()), add })
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.relink(to, Relink { remove: None, add: Some((to.into(), self.find(from)?)) })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.relink(path, Relink { remove: Some(path.into()), add: None })
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let state = self.0.borrow();
        let paths = state.directories.get(directory).into_iter().flat_map(|it| it.visible.keys());
        Ok(paths.map(|path| path.file_name().unwrap().into()).collect())
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        if !state.directories.contains_key(path) {
            state.directories.insert(path.into(), Cached::default());
            state.unsynced_directories.insert(path.into());
        }
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        state.directories.entry(path.into()).or_default().sync();
        state.unsynced_directories.retain(|child| child.parent() != Some(path));
        Ok(())
    }

    fn lock(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

impl SimulatedFile {
    fn cached(&self) -> RefMut<'_, Cached<Vec<u8>, Edit>> {
        RefMut::map(self.0.0.borrow_mut(), |state| &mut state.files[self.1])
    }
}

impl DiskFile for SimulatedFile {
    fn read_from(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let file = self.cached();
        io::Read::read(&mut file.visible.get(offset as usize..).unwrap_or_default(), buffer)
    }

    /// A write that fails is done by half.
    fn write_to(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let outcome = self.0.step().map(drop);
        let written = if outcome.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
        for (at, piece) in (offset as usize..).step_by(PIECE_LEN).zip(written.chunks(PIECE_LEN)) {
            self.cached().change(Edit::Write(at, piece.to_vec()));
        }
        outcome
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.cached().visible.len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.step()?.files[self.1].change(Edit::Resize(size as usize));
        Ok(())
    }

    /// As on Linux, what a failed sync could not write stays readable and is never written.
    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.0.borrow_mut();
        let is_dead = state.failing.end == usize::MAX;
        if state.failing.contains(&state.steps) && !is_dead {
            state.files[self.1].pending.clear();
        }
        drop(state);
        self.0.step()?.files[self.1].sync();
        Ok(())
    }
}
