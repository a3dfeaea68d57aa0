//! Reading a snapshot for a client that downloads it, so that its shard need not touch the file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, Mutex};
use std::thread;

use crate::base::host::{Host, System};
use crate::shared::disk::Download;

const PIECE: usize = 256 << 10;
const PIECES_AHEAD: usize = 2;

/// Starts a thread that reads the file, and wakes `shard` for each piece.
pub(super) fn start(file: File, shard: usize, system: Arc<System>) -> io::Result<Download> {
    let (len, (sender, pieces)) = (file.metadata()?.len(), sync_channel(PIECES_AHEAD));
    thread::Builder::new().name("download".into()).spawn(move || {
        for offset in (0..len).step_by(PIECE) {
            let mut piece = vec![0; PIECE.min((len - offset) as usize)];
            if file.read_exact_at(&mut piece, offset).is_err() || sender.send(piece).is_err() {
                break;
            }
            system.wake(shard);
        }
        drop(sender);
        system.wake(shard);
    })?;
    Ok(Download { len, pieces: Mutex::new(pieces) })
}
