//! Files and directories that do not allow all that the server would like.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use rustix::process::{Signal, getegid, geteuid, getgroups};

use crate::support::*;

// Data files are synced with `fdatasync`, so `fsync` fails for their directories alone.
#[test]
fn directories_that_cannot_be_synced_do_not_stop_persistence() {
    let data = DataDir::default();
    let flags = data.flags("--appendonly yes --save 3600 1");
    for (starts, errno) in (1..).zip([libc::EINVAL, libc::EBADF]) {
        let mut server = Server::start_with(2, || pinion_failing(libc::SYS_fsync, errno, &flags));
        let mut client = server.client();
        client.apply(&["SAVE", "BGREWRITEAOF"]);
        client.await_disk();
        client.check("INCR starts", &starts.to_string());
        server.signal(Signal::TERM);
        assert!(server.wait().success());
    }
    let flags = data.flags("");
    let server = Server::start_with(2, || pinion_failing(libc::SYS_fsync, libc::EIO, &flags));
    assert!(show(&server.client().call("SAVE")).starts_with("ERR"));
}

#[test]
fn a_snapshot_that_was_not_loaded_is_kept_where_links_are_refused() {
    let data = DataDir::default();
    let flags = data.flags("");
    let server = Server::start_with(1, || pinion_failing(libc::SYS_linkat, libc::EPERM, &flags));
    fs::write(data.snapshot(), "copied in").unwrap();
    server.client().check("SAVE", "OK");
    assert_eq!(fs::read(data.path().join("dump.rdb.kept")).unwrap(), b"copied in");
}

/// A group that the test may give its files: other than its own, if it has the choice.
fn another_group() -> u32 {
    let own = getegid().as_raw();
    let groups = getgroups().unwrap().into_iter().map(|group| group.as_raw());
    let any = geteuid().is_root().then_some(own + 1);
    groups.chain(any).find(|&group| group != own).unwrap_or(own)
}

#[test]
fn a_rewritten_file_keeps_its_group_or_opens_to_nobody_new() {
    let (own, group) = (getegid().as_raw(), another_group());
    for (may_chown, mode, narrowed) in
        [(true, 0o640, 0), (false, 0o640, 0o600), (false, 0o664, 0o644)]
    {
        let directory = tempfile::tempdir().unwrap();
        let paths = ["conf", "acl"].map(|name| directory.path().join(name));
        for path in &paths {
            fs::write(path, "").unwrap();
            chown(path, None, Some(group)).unwrap();
            fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        }
        let flags = format!("{} --aclfile {}", paths[0].display(), paths[1].display());
        let server = Server::start_with(1, || match may_chown {
            true => pinion(&flags),
            false => pinion_failing(libc::SYS_fchown, libc::EPERM, &flags),
        });
        server.client().script("CONFIG REWRITE => OK\nACL SAVE => OK");
        let expected = if may_chown || group == own { (group, mode) } else { (own, narrowed) };
        for file in paths.map(|path| fs::metadata(path).unwrap()) {
            assert!(file.len() > 0);
            assert_eq!((file.gid(), file.mode() & 0o777), expected);
        }
    }
}

#[test]
fn a_rewrite_replaces_an_old_name_and_makes_a_removed_file_again() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("conf");
    fs::write(&path, "lua-time-limit 1\n").unwrap();
    let server = Server::start(1, path.to_str().unwrap());
    server.client().script("CONFIG SET lua-time-limit 2 => OK\nCONFIG REWRITE => OK");
    assert!(fs::read_to_string(&path).unwrap().starts_with("busy-reply-threshold 2\n"));
    fs::remove_file(&path).unwrap();
    server.client().check("CONFIG REWRITE", "OK");
    assert!(fs::read_to_string(&path).unwrap().contains("busy-reply-threshold 2\n"));
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
}
