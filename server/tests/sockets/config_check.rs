//! `--check-config` agrees with start-up, and changes nothing.

use std::fs;

use crate::support::*;

fn run(flags: &str) -> (Option<i32>, String) {
    let mut process = Process::spawn(pinion(flags));
    (process.wait().code(), process.output())
}

#[test]
fn it_refuses_what_start_up_refuses() {
    let (data, port) = (DataDir::default(), free_port());
    let dir = data.path().display();
    fs::write(data.path().join("plain"), "text").unwrap();
    for (directory, name, text) in [
        ("redis", "appendonly.aof.manifest", "file gone seq 1 type b\n"),
        ("own", "pinion-1.rdb", ""),
    ] {
        fs::create_dir(data.path().join(directory)).unwrap();
        fs::write(data.path().join(directory).join(name), text).unwrap();
    }
    let logging = format!("--dir {dir} --appendonly yes --appenddirname");
    for (flags, phrase) in [
        (format!("--dir {dir}/absent"), "as 'dir'"),
        (format!("--dir {dir}/plain"), "as 'dir'"),
        (format!("--dir {dir} --dbfilename plain"), "plain"),
        (format!("--dir {dir} --dbfilename own"), "own"),
        (format!("{logging} plain"), "plain"),
        (format!("{logging} redis"), "gone"),
        (format!("{logging} own"), "pinion-1.log"),
        (format!("--logfile {dir}/absent/log"), "logfile"),
        (format!("--logfile {dir}"), "logfile"),
        (format!("--aclfile {dir}/absent"), "absent"),
        (format!("--unixsocket {dir}/absent/s"), "cannot listen"),
        (format!("--unixsocket {dir}/plain/s"), "cannot listen"),
        (format!("--unixsocket {dir}/plain"), "cannot listen"),
        (format!("--unixsocket {}", "s".repeat(200)), "cannot listen"),
        (format!("--port {port} --metrics-port {port}"), "cannot listen"),
        // No host has an address of this range, which is reserved for documentation.
        (format!("--port {port} --bind 203.0.113.7"), "cannot listen"),
        (format!("--port {port} --bind -203.0.113.7 --unixsocket ''"), "none of the addresses"),
        (format!("--metrics-port {port} --metrics-bind 203.0.113.7"), "cannot listen"),
    ] {
        for mode in ["--check-config", ""] {
            let (status, output) =
                run(&format!("--port 0 --unixsocket s --shards 1 {flags} {mode}"));
            assert!(status == Some(1) && output.contains(phrase), "{flags} {mode}: {output}");
        }
    }
}

#[test]
fn it_creates_nothing() {
    let data = DataDir::default();
    let dir = data.path().display();
    let paths = format!("--logfile {dir}/log --pidfile {dir}/pid --unixsocket {dir}/s");
    let flags = data.flags(&format!("--port 0 --appendonly yes --save 1 1 {paths} --check-config"));
    assert_eq!(run(&flags).0, Some(0));
    assert_eq!(fs::read_dir(data.path()).unwrap().count(), 0);
}

#[test]
fn it_accepts_the_configuration_of_a_running_server() {
    let data = DataDir::default();
    let flags = format!("--appendonly yes --save 9 9 --unixsocket {}/s", data.path().display());
    let server = data.start(2, &flags);
    let (status, output) =
        run(&data.flags(&format!("{flags} --port {} --check-config", server.port)));
    assert_eq!(status, Some(0), "{output}");
    assert!(data.path().join("s").exists());
    server.client().check("SAVE", "OK");
}

#[test]
fn it_passes_on_the_warnings_of_start_up() {
    let data = DataDir::default();
    fs::write(data.path().join("appendonly.aof"), encode(Resp2, 0, &["SET", "a", "1"])).unwrap();
    let flags = data.flags("--port 0 --unixsocket s --hz 1 --pidfile absent/pid --check-config");
    let (status, output) = run(&flags);
    assert_eq!(status, Some(0));
    for phrase in ["hz", "cannot write pidfile", "appendonly.aof is not loaded"] {
        assert!(output.contains(phrase), "{output}");
    }
}
