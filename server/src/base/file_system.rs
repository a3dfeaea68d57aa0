//! File operations that the configuration and the data files both need.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD, accessat};

/// The directory that holds `path`.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes changes to a directory's names survive a crash, where the file system can.
pub(crate) fn sync_directory(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some network and FUSE file systems cannot sync a directory, and say so in these ways.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF)) => Ok(()),
        synced => synced,
    }
}

/// Fails if this process could neither write to the file nor create it.
pub(crate) fn check_writable(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(file) if file.is_dir() => Err(io::Error::from_raw_os_error(libc::EISDIR)),
        Ok(_) => Ok(accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS)?),
        Err(error) if error.kind() == ErrorKind::NotFound => check_creatable(path),
        Err(error) => Err(error),
    }
}

/// Fails if this process could not add `path` to its directory.
pub(crate) fn check_creatable(path: &Path) -> io::Result<()> {
    // With the dot, a parent that is not a directory is an error.
    let directory = parent(path).join(".");
    Ok(accessat(CWD, directory, Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)?)
}

/// Gives a file new contents in one step. A missing file is created for its owner alone.
///
/// A crash leaves the old file or the new one, and the new one is never open to more users.
pub(crate) fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // A symbolic link stays one.
    let (path, old) = match fs::canonicalize(path) {
        Ok(real) => (real, Some(fs::metadata(path)?)),
        Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => {
            (path.to_owned(), None)
        }
        Err(error) => return Err(error),
    };
    let mut new = tempfile::NamedTempFile::new_in(parent(&path))?;
    new.write_all(bytes)?;
    if let Some(old) = old {
        copy_access(&old, new.as_file(), &path)?;
    }
    new.as_file().sync_all()?;
    new.persist(&path)?;
    sync_directory(parent(&path))
}

/// Gives `new` the group, mode and owner of `old`, as far as this process may.
fn copy_access(old: &Metadata, new: &File, path: &Path) -> io::Result<()> {
    let mut mode = old.mode() & 0o7777;
    if new.metadata()?.gid() != old.gid() && fchown(new, None, Some(old.gid())).is_err() {
        mode = mode_for_another_group(mode);
        let (path, group) = (path.display(), old.gid());
        tracing::warn!("{path} cannot keep its group {group}, and now has mode {mode:o}");
    }
    new.set_permissions(Permissions::from_mode(mode))?;
    // Only root can give a file away. For others it stays with the server, which wrote it.
    let _ = fchown(new, Some(old.uid()), None);
    Ok(())
}

/// Users move between "group" and "others" when the group changes, so both get what both had.
fn mode_for_another_group(mode: u32) -> u32 {
    let common = mode >> 3 & mode & 0o7;
    mode & 0o700 | common << 3 | common
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_group_gives_nobody_more_access() {
        let modes = [0o644, 0o640, 0o664, 0o604, 0o400, 0o2660];
        assert_eq!(modes.map(mode_for_another_group), [0o644, 0o600, 0o644, 0o600, 0o400, 0o600]);
    }

    #[test]
    fn a_directory_that_cannot_be_synced_is_no_error_but_a_missing_one_is() {
        let refusal = File::open("/proc").unwrap().sync_all().unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::EINVAL));
        sync_directory(Path::new("/proc")).unwrap();
        sync_directory(Path::new("/proc/absent")).unwrap_err();
    }
}
