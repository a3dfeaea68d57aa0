use std::ffi::OsString;
use std::fs;
use std::path::Path;

use super::output_limits::OutputLimit;
use super::*;
use crate::config::LogLevel;

fn invoke(args: &[&str]) -> Result<Invocation, String> {
    from_args(["pinion"].iter().chain(args).map(OsString::from)).map_err(|error| error.to_string())
}

fn flags(args: &[&str]) -> Result<Config, String> {
    invoke(args).map(|invocation| match invocation {
        Invocation::Serve(config) | Invocation::Check(config) | Invocation::CheckHost(config) => {
            config
        }
        other => panic!("{other:?} has no configuration"),
    })
}

/// The file's path is `FILE` in errors.
fn file_and_flags(bytes: impl AsRef<[u8]>, args: &[&str]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let path = file.path().to_str().unwrap();
    let config = flags(&[&[path], args].concat()).map_err(|error| error.replace(path, "FILE"))?;
    assert_eq!(config.file.as_deref(), Some(file.path()));
    Ok(Config { file: None, ..config })
}

fn file(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    file_and_flags(bytes, &[])
}

fn value(config: &Config, name: &str) -> String {
    config.values().find(|entry| entry.0 == name).unwrap().1
}

fn set(pairs: &[(&str, &str)]) -> Result<Config, String> {
    let pairs: Vec<_> = pairs.iter().map(|pair| (pair.0.as_bytes(), pair.1.as_bytes())).collect();
    Config::default().with_changes(&pairs, true)
}

fn project_file(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

fn quoted_default(setting: &Setting) -> &str {
    if setting.default.is_empty() { "\"\"" } else { setting.default }
}

#[test]
fn values_are_read_and_printed() {
    for (name, text, printed) in [
        ("bind", "* -::* LocalHost -::1 127.0.0.1", "* -::* 127.0.0.1 -::1"),
        ("unixsocketperm", "0770", "770"),
        ("shards", "AUTO", "auto"),
        ("shards", "256", "256"),
        ("cpus", "8, 0-2 3", "8,0-3"),
        ("cpus", "auto", ""),
        ("loglevel", "Warning", "warning"),
        ("logfile", r#""a #b\xc3\xa9" # it's a comment"#, "a #bé"),
        ("logfile", "'a\u{a0}b'", "a\u{a0}b"),
        ("logfile", "a#b", "a#b"),
        ("logfile", r"'a\'\n\x41'", r"a'\n\x41"),
        ("logfile", r#"a"\"\t\xg\\""#, "a\"\txg\\"),
        ("proto-max-bulk-len", "2000k", "2000000"),
        ("proto-max-bulk-len", "2000KB", "2048000"),
        ("proto-max-bulk-len", "2m", "2000000"),
        ("client-query-buffer-limit", "3g", "3000000000"),
        ("client-query-buffer-limit", "3Gb", "3221225472"),
        ("appendonly", "NO", "no"),
        (
            "client-output-buffer-limit",
            "SLAVE 1kb 2 3",
            "normal 2147483648 0 0 slave 1024 2 3 pubsub 33554432 8388608 60",
        ),
    ] {
        assert_eq!(value(&file(format!("{name} {text}")).unwrap(), name), printed);
    }
}

#[test]
fn every_way_to_save_a_file_reads_alike() {
    let text = "# café\nport 7000\n\nbind ::1 *\nsave \"\"\nloglevel debug\n";
    let expected = file(text).unwrap();
    assert_eq!((expected.port, expected.loglevel), (7000, LogLevel::Debug));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let marked = format!("\u{feff}{text}");
    let spaced = text.replace(' ', "\u{a0}");
    let variants: [Vec<u8>; _] = [
        text.to_uppercase().into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "\t# isn't \"read\n  ").into(),
        text.replace(' ', "\t").into(),
        spaced.chars().map(|c| c as u8).collect(),
        spaced.into(),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        marked.repeat(2).into(),
    ];
    for bytes in variants {
        assert_eq!(file(&bytes).as_ref(), Ok(&expected), "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_mistake_in_a_file_names_the_line_and_the_fix() {
    for (line, ending) in [
        (&b"prot 1"[..], "unknown setting 'prot'; the nearest valid name is 'port'"),
        (b"MAX_CLIENTS 1", "the nearest valid name is 'maxclients'"),
        (b"loglevel warn", "the nearest valid value is 'warning'"),
        (b"client-output-buffer-limit pubsbu 0 0 0", "the nearest valid value is 'pubsub'"),
        (b"port 65536", "invalid port '65536': argument must be between 0 and 65535 inclusive"),
        (
            b"port \"1\\n\"",
            r"'1\n': argument couldn't be parsed into an integer; expected 0 to 65535",
        ),
        (b"port", "'port' needs a value: 0 to 65535"),
        (b"port 1 2", "'port' takes one value, not 2: 0 to 65535"),
        (b"port = 1", "without '='"),
        (b"shards 0", "expected auto, or 1 to 256"),
        (b"unixsocketperm 778", "between 0 and 777"),
        (b"bind \"\"", "'port 0' turns TCP off"),
        (b"bind 127.0.0.1,::1", "separated by spaces"),
        (b"cpus 3-1", "such as 0-3,8"),
        (b"cpus 0-99999999999", "such as 0-3,8"),
        (b"cpus 0-256", "at most 256 CPUs can be used"),
        (b"cpus 0-2,1", "several shards on a CPU"),
        (b"save 60", "Invalid save parameters"),
        (b"dbfilename ../a", "a name without a slash"),
        (b"logfile \"a", "a quote is not closed"),
        (b"logfile 'a'b", "needs a space after it"),
        (b"logfile caf\xe9", "save the file as UTF-8"),
        ("logfile “a”".as_bytes(), "write \" instead"),
    ] {
        let error = file([b"# first\r\n\r\n", line].concat()).unwrap_err();
        assert!(error.starts_with("FILE:3: ") && error.ends_with(ending), "{error}");
    }
}

#[test]
fn flags_override_the_file() {
    let expected = file("port 2\ntimeout 5\nbind 127.0.0.1 -::1\ncpus 0 1\nsave \"\"").unwrap();
    for args in [
        &["--bind", "127.0.0.1", "-::1", "--cpus", "0", "1", "--save", "--port", "2"][..],
        &["--BIND", "127.0.0.1 -::1", "--cpus=0,1", "--save", "", "--port=9", "--Port=2"],
    ] {
        let config = file_and_flags("port 1\ntimeout 5\nbind *", args);
        assert_eq!(config.as_ref(), Ok(&expected));
    }
    let flag = "--client-output-buffer-limit";
    let config = flags(&[flag, "pubsub", "1mb", "0", "0", flag, "normal 1 2 3"]).unwrap();
    let limits = config.client_output_buffer_limit;
    assert_eq!(limits.pubsub, OutputLimit { hard: 1 << 20, soft: 0, soft_seconds: 0 });
    assert_eq!(limits.normal, OutputLimit { hard: 1, soft: 2, soft_seconds: 3 });
}

#[test]
fn every_directive_reads_alike_in_a_file_and_in_each_form_of_flag() {
    let settings = SETTINGS.iter().map(|setting| (setting.name, setting.default));
    let others =
        foreign::names().chain(ALIASES.iter().map(|alias| alias.0)).map(|name| (name, "0"));
    for (name, value) in settings.chain(others) {
        let line = format!("{name} {}", words::quote(value));
        let (flag, expected) = (format!("--{name}"), file(&line));
        let expected = expected.map_err(|error| error.replace("FILE:1", "command line"));
        assert_eq!(flags(&[&flag, value]), expected);
        assert_eq!(flags(&[&format!("{flag}={value}")]), expected);
        assert_eq!(flags(&[&format!("--{line}")]), expected);
    }
}

#[test]
fn a_mistake_in_the_flags_is_one_line() {
    for (args, start) in [
        (&["--shard", "1"][..], "unknown flag '--shard'; the nearest valid flag is '--shards'"),
        (
            &["--check-conf"],
            "unknown flag '--check-conf'; the nearest valid flag is '--check-config'",
        ),
        (&["--logfile", "--port", "1"], "'--logfile' needs a value"),
        (&["--timeout", "-1"], "command line: invalid timeout '-1': argument must be between"),
        (&["--port", "0"], "nowhere to listen"),
        (&["absent.conf"], "cannot read 'absent.conf': No such file"),
        (&["a", "b"], "unexpected argument 'b'"),
    ] {
        let error = flags(args).unwrap_err();
        assert!(error.starts_with(start) && !error.contains('\n'), "{error}");
    }
}

#[test]
fn switches() {
    assert!(matches!(invoke(&[]), Ok(Invocation::Serve(_))));
    assert!(matches!(invoke(&["--Check-Config"]), Ok(Invocation::Check(_))));
    let (check, repair) = (invoke(&["--check-file", "A.log"]), invoke(&["--repair-file=A.log"]));
    assert!(matches!(check, Ok(Invocation::CheckFile(path)) if path.as_os_str() == "A.log"));
    assert!(matches!(repair, Ok(Invocation::RepairFile(path)) if path.as_os_str() == "A.log"));
    assert_eq!(invoke(&["--version"]).unwrap_err(), concat!("pinion ", env!("CARGO_PKG_VERSION")));
    let help = invoke(&["--help"]).unwrap_err();
    assert!(SETTINGS.iter().all(|setting| help.contains(&format!("--{} <", setting.name))));
}

#[test]
fn config_set_changes_values() {
    let expected = Config { timeout: 9, max_channels: 1, ..Config::default() };
    assert_eq!(set(&[("TimeOut", "9"), ("max-channels", "1"), ("appendonly", "no")]), Ok(expected));
}

#[test]
fn config_set_fails_as_valkey_does() {
    const LIMIT: &str = "client-output-buffer-limit";
    const BULK: &str = "proto-max-bulk-len";
    for (pairs, name, reason) in [
        (&[("timeout", "x"), ("Databases", "1")][..], "Databases", "can't set immutable config"),
        (&[("timeout", "1"), ("TimeOut", "2")], "TimeOut", "duplicate parameter"),
        (&[("TimeOut", "01")], "timeout", "argument couldn't be parsed into an integer"),
        (&[("timeout", "-1")], "timeout", "argument must be between 0 and 2147483647 inclusive"),
        (&[(BULK, "1.5mb")], BULK, "argument must be a memory value"),
        (&[(BULK, "99999999999gb")], BULK, "argument must be between 1048576 and 536870912"),
        (&[("loglevel", "x")], "loglevel", "argument(s) must be one of the following: debug, "),
        (&[(LIMIT, "normal 1")], LIMIT, "Wrong number of arguments in buffer limit configuration."),
        (&[(LIMIT, "master 1 1 1")], LIMIT, "Invalid client class specified in buffer limit"),
        (&[(LIMIT, "normal 1 1 -1")], LIMIT, "Error in hard, soft or soft_seconds setting in"),
        (&[(LIMIT, &" ".repeat(MAX_VALUE + 1))], LIMIT, "argument is too long"),
    ] {
        let error = set(pairs).unwrap_err();
        let start = format!("ERR CONFIG SET failed (possibly related to argument '{name}') - ");
        assert!(error.starts_with(&(start + reason)), "{error}");
    }
    assert_eq!(
        set(&[("timeout", "x"), ("a\r\nb", "1")]).unwrap_err(),
        "ERR Unknown option or number of arguments for CONFIG SET - 'a  b'"
    );
}

#[test]
fn paths_change_only_for_those_who_are_allowed() {
    let paths = || SETTINGS.iter().filter(|setting| (setting.describe)() == "a path");
    assert!(paths().any(|setting| setting.name == "dir"));
    for setting in paths() {
        assert!(set(&[(setting.name, "a")]).is_err(), "{}", setting.name);
    }
    for (audience, allowed) in [("no", [false; 2]), ("local", [true, false]), ("yes", [true; 2])] {
        let config = flags(&["--enable-protected-configs", audience]).unwrap();
        let allows = |local| config.with_changes(&[(b"tls-key-file", b"a")], local).is_ok();
        assert_eq!([true, false].map(allows), allowed);
    }
}

#[test]
fn the_sample_file_sets_every_default() {
    let sample = project_file("deploy/pinion.conf");
    for setting in SETTINGS {
        let start = format!("\n{} ", setting.name);
        assert!(sample.contains(&start), "missing:{start}{}", quoted_default(setting));
    }
    assert_eq!(file(sample), Ok(Config::default()));
}

#[test]
fn the_reference_page_lists_every_setting() {
    let row = |setting: &Setting| {
        let Setting { name, help, .. } = setting;
        let (default, values) = (quoted_default(setting), (setting.describe)());
        let live = match setting.mutability {
            Mutability::StartUp => "no",
            Mutability::RunTime => "yes",
            Mutability::Protected => "if `enable-protected-configs` allows",
        };
        format!("| `{name}` | `{default}` | {values} | {live} | {help} |\n")
    };
    let table = format!("|---|\n{}\n", SETTINGS.iter().map(row).collect::<String>());
    let page = project_file("docs/configuration.md");
    if std::env::var_os("UPDATE_DOCS").is_none() {
        return assert!(page.contains(&table), "the table is stale: run again with UPDATE_DOCS=1");
    }
    let (before, rest) = page.split_once("|---|\n| `bind`").unwrap();
    let after = rest.split_once("\n\n").map_or("", |(_, after)| after);
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/configuration.md");
    std::fs::write(path, [before, &table, after].concat()).unwrap();
}

#[test]
fn save_lines_replace_the_default_and_add_up() {
    for (text, points) in
        [("save 9 1\nsave 8 2", &[(9, 1), (8, 2)][..]), ("save 9 1\nsave \"\"", &[])]
    {
        let config = file(text).unwrap();
        assert_eq!(config.save.points, points);
        assert_eq!(config.with_changes(&[(b"save", b"7 3")], true).unwrap().save.points, [(7, 3)]);
    }
}
