//! What a short-lived connection costs the one thread that accepts them all.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use serde::Serialize;
use socket2::SockRef;

use crate::compare::cases::Suite;
use crate::compare::contender::{REPLY_TIMEOUT, WARM_UP_DIVISOR};
use crate::compare::placement::Placement;
use crate::compare::product::Kind;
use crate::compare::server::Server;
use crate::compare::summary::{Sample, ServerSummary};
use crate::compare::turns::Plan;
use crate::compare::{server_names, start_server};
use crate::report::grouped;
use crate::{Result, generator, interrupt};

const MANY_SHARDS: usize = 64;
/// So many connections are open at once. They fit the usual `tcp-backlog`.
const BURST: u64 = 256;
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const PONG: &[u8] = b"+PONG\r\n";

/// In the samples, a connection counts as a request, and its CPU time is the busiest thread's.
#[derive(Serialize)]
pub struct AcceptSummary {
    servers: Vec<ServerSummary>,
}

pub fn run(plan: &Plan) -> Result<AcceptSummary> {
    let placement = &Placement::on_one_core(1)?;
    let mut servers = Vec::new();
    for index in 0..server_names(plan.args)?.len() {
        let server = start_server(index, plan.args, &[], placement)?;
        let has_shards = index == 0 || server.kind == Kind::Pinion;
        servers.push(server);
        if has_shards {
            let mut many =
                start_server(index, plan.args, &[], &Placement::on_one_core(MANY_SHARDS)?)?;
            many.name += &format!(", {MANY_SHARDS} shards");
            servers.push(many);
        }
    }
    let names = Vec::from_iter(servers.iter().map(|server| server.name.clone()));
    let servers = plan.take_turns(Suite::Accept.name(), &names, |index| {
        let server = &mut servers[index];
        // A thread of its own, so that this one stays unpinned.
        let sampled = thread::scope(|scope| {
            let load = scope.spawn(|| {
                generator::pin(&placement.load_cpus, 0)?;
                sample(server, plan.duration / WARM_UP_DIVISOR)?;
                sample(server, plan.duration)
            });
            load.join().map_err(|_| "a load thread panicked")?
        });
        sampled.map_err(|problem| server.blame(&problem))
    })?;
    Ok(AcceptSummary { servers })
}

fn sample(server: &Server, duration: Duration) -> Result<Sample> {
    let (before, began, mut count) = (server.cpu_time_by_thread()?, Instant::now(), 0.0);
    while count == 0.0 || began.elapsed() < duration {
        interrupt::check()?;
        burst(server.address).map_err(|error| format!("a connection failed: {error}"))?;
        count += BURST as f64;
    }
    let (after, elapsed) = (server.cpu_time_by_thread()?, began.elapsed());
    let spent = after.iter().map(|(id, time)| *time - before.get(id).copied().unwrap_or_default());
    let busiest = spent.clone().max().ok_or("the kernel gives no CPU time for its threads")?;
    Ok(Sample {
        requests_per_second: count / elapsed.as_secs_f64(),
        cpu_ns_per_request: busiest.as_nanos() as f64 / count,
        server_busy: spent.sum::<Duration>().div_duration_f64(elapsed),
        ..Sample::default()
    })
}

fn burst(address: SocketAddr) -> io::Result<()> {
    let open = |_| {
        let mut socket = TcpStream::connect_timeout(&address, REPLY_TIMEOUT)?;
        socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
        // Closing then resets it, which leaves no port waiting to be used again.
        SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
        socket.write_all(PING).map(|()| socket)
    };
    let sockets: Vec<_> = io::Result::from_iter((0..BURST).map(open))?;
    sockets.iter().try_for_each(|mut socket| {
        let mut reply = [0; PONG.len()];
        socket.read_exact(&mut reply)?;
        let wrong = || format!("PING was answered with \"{}\"", reply.escape_ascii());
        if reply == PONG { Ok(()) } else { Err(io::Error::other(wrong())) }
    })
}

impl fmt::Display for AcceptSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Suite accept: connections that send one PING, {BURST} at a time; one core.")?;
        writeln!(f, "\n{:20}  connections/s  per CPU second of the busiest thread", "")?;
        self.servers.iter().try_for_each(|server| {
            let cost = server.figure(|sample| sample.cpu_ns_per_request);
            let [median, least, most] =
                [cost.median, cost.max, cost.min].map(|ns| grouped(1e9 / ns));
            let (name, rate) = (&server.name, grouped(server.requests_per_second.median));
            writeln!(f, "  {name:18}  {rate:>13}  {median} ({least}-{most})")
        })
    }
}
