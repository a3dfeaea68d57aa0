//! `--check-config`: what start-up would refuse, found without changing anything.
//!
//! A server may be running on the same configuration, so taken addresses and locks do not count.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use super::{StartError, metrics_address};
use crate::base::file_system::{check_creatable, check_writable};
use crate::config::{Config, load_tls};
use crate::io::{ListenError, Ring, is_absent};
use crate::persistence::files::Directory;

/// Returns what start-up would warn of, or why it would stop.
pub fn check_config(config: &Config) -> Result<Vec<String>, Box<dyn Error>> {
    let mut warnings = config.warnings();
    if let Some(path) = &config.logfile {
        check_writable(path).map_err(|error| format!("cannot open logfile {path:?}: {error}"))?;
    }
    let shards = crate::machine::placement::plan(config)?.cpus.len();
    load_tls(config)?;
    check_addresses(config, &mut warnings)?;
    warnings.extend(Directory::check(config)?);
    if let Some(path) = &config.pidfile
        && let Err(error) = check_writable(path)
    {
        warnings.push(format!("cannot write pidfile {path:?}: {error}"));
    }
    // Only a warning, since a service has other limits and filters than the shell that checks it.
    let fits = StartError::fit_limits(&mut config.clone(), shards)
        .and_then(|()| Ring::probe().map_err(|error| StartError::from_ring(error, shards)));
    warnings.extend(fits.err().map(|error| format!("a server started here would stop: {error}")));
    Ok(warnings)
}

fn check_addresses(config: &Config, warnings: &mut Vec<String>) -> Result<(), ListenError> {
    let mut taken = Vec::new();
    let refusal = |address: SocketAddr, error| ListenError::Address(address.to_string(), error);
    for port in [config.port, config.tls_port].into_iter().filter(|&port| port != 0) {
        for bind in &config.bind {
            let address = SocketAddr::new(bind.ip, port);
            match check_tcp(address, &mut taken) {
                Err(error) if bind.optional && is_absent(&error) => {
                    warnings.push(format!("not listening on {address}: {error}"));
                }
                checked => checked.map_err(|error| refusal(address, error))?,
            }
        }
    }
    match &config.unixsocket {
        Some(path) => check_unix(path)
            .map_err(|error| ListenError::Address(path.display().to_string(), error))?,
        None if taken.is_empty() => return Err(ListenError::NoAddress),
        None => {}
    }
    metrics_address(config).map_or(Ok(()), |address| {
        check_tcp(address, &mut taken).map_err(|error| refusal(address, error))
    })
}

/// Adds the address to `taken`, which holds the server's other addresses.
fn check_tcp(address: SocketAddr, taken: &mut Vec<SocketAddr>) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // With this, a socket that never listens is in no server's way.
    socket.set_reuse_address(true)?;
    match socket.bind(&address.into()) {
        Err(error) if error.kind() != ErrorKind::AddrInUse => return Err(error),
        _ => {}
    }
    if let Some(other) = taken.iter().find(|other| overlap(**other, address)) {
        return Err(io::Error::other(format!("the configuration also listens on {other}")));
    }
    taken.push(address);
    Ok(())
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let either_is_any = a.ip().is_unspecified() || b.ip().is_unspecified();
    a.port() == b.port() && a.is_ipv4() == b.is_ipv4() && (a.ip() == b.ip() || either_is_any)
}

fn check_unix(path: &Path) -> io::Result<()> {
    SockAddr::unix(path)?;
    if path.symlink_metadata().is_ok_and(|file| !file.file_type().is_socket()) {
        return Err(io::Error::other("a file that is not a socket has this name"));
    }
    check_creatable(path)
}
