//! The file operations that persistence uses, behind traits so that tests can crash the disk.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

/// The files hold every key, so only the server's user may read them.
const FILE_MODE: u32 = 0o600;

/// A change to a directory is sure to survive a crash only after `sync_directory`.
pub trait Disk: Clone {
    type File: DiskFile;
    /// Dropping it unlocks.
    type Lock;

    fn open(&self, path: &Path) -> io::Result<Self::File>;
    fn open_writable(&self, path: &Path) -> io::Result<Self::File>;
    /// Fails if the file exists.
    fn create(&self, path: &Path) -> io::Result<Self::File>;
    /// A file without a name, in `directory` if that can be written.
    fn create_anonymous(&self, directory: &Path) -> io::Result<Self::File>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Gives a file a second name.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// A missing directory is empty.
    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>>;
    /// Succeeds if the directory exists.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    /// Fails with `WouldBlock` if somebody holds the lock.
    fn lock(&self, path: &Path) -> io::Result<Self::Lock>;
}

/// A change to a file is sure to survive a crash only after `sync`.
pub trait DiskFile {
    fn read_from(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    fn write_to(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug)]
pub struct RealDisk;

#[derive(Debug)]
pub struct FileLock(File);

impl Drop for FileLock {
    /// Closing is not enough while a child that is being started has a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn writable() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(FILE_MODE);
    options
}

impl Disk for RealDisk {
    type File = File;
    type Lock = FileLock;

    fn open(&self, path: &Path) -> io::Result<File> {
        File::open(path)
    }

    fn open_writable(&self, path: &Path) -> io::Result<File> {
        writable().open(path)
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        writable().create_new(true).open(path)
    }

    fn create_anonymous(&self, directory: &Path) -> io::Result<File> {
        tempfile::tempfile_in(directory).or_else(|error| match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => tempfile::tempfile(),
            _ => Err(error),
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        match fs::read_dir(directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name())).collect(),
        }
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        crate::base::file_system::sync_directory(path)
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        let opened = writable().create(true).open(path);
        let file = opened.or_else(|error| File::open(path).map_err(|_| error))?;
        file.try_lock()?;
        Ok(FileLock(file))
    }
}

impl DiskFile for File {
    fn read_from(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    fn write_to(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
