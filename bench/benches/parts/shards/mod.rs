//! Real engines without sockets: what a second core adds.

mod clients;
mod cores;

pub fn run() {
    match crate::two_cpus() {
        Some(cpus) => cores::run(cpus),
        None => println!("Two shards need two CPUs, so their rate is left out.\n"),
    }
}
