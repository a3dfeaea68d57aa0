//! Files from Redis, includes and rewriting.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use tempfile::TempDir;

use super::{Config, file};

/// Files in a directory of their own, which `DIR` stands for. The one to load is `main`.
struct Files(TempDir);

impl Files {
    fn new(files: &[(&str, &str)]) -> Self {
        let all = Self(tempfile::tempdir().unwrap());
        for (name, text) in files {
            fs::write(all.path(name), text.replace("DIR", all.directory())).unwrap();
        }
        all
    }

    fn directory(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn load(&self) -> Result<Config, String> {
        let mut config = Config::default();
        let loaded = file::load(&mut config, &self.path("main"));
        loaded.map_err(|error| error.to_string().replace(self.directory(), "DIR"))?;
        Ok(Config { users: config.start_users()?, ..config })
    }

    fn rewritten(&self, change: impl Fn(&mut Config)) -> String {
        let mut config = self.load().unwrap();
        change(&mut config);
        config.rewrite(&self.path("main")).unwrap();
        assert_eq!(self.load(), Ok(config));
        let bytes = fs::read(self.path("main")).unwrap();
        bytes.into_iter().map(char::from).collect::<String>().replace(self.directory(), "DIR")
    }
}

#[test]
fn directives_without_meaning_are_named_once() {
    let text = "HZ 10\nhz 20\nreplicaof NO ONE\ncluster-enabled no";
    assert_eq!(
        Files::new(&[("main", text)]).load().unwrap().warnings(),
        ["ignoring directives that mean nothing here: hz, replicaof, cluster-enabled"]
    );
    assert!(Config::default().warnings().is_empty());
}

#[test]
fn dangerous_and_misspelt_directives_are_errors() {
    for (line, phrase) in [
        ("rename-command CONFIG hunter2", "stay open under its own name; remove it"),
        ("replicaof hunter2 6379", "remove it or set it to \"no one\""),
        ("cluster-enabled yes", "outside the cluster"),
        ("loadmodule a.so", "would be missing"),
        ("tls-key-file-pass hunter2", "tls-key-file-pass"),
        ("activerehashin yes", "the nearest valid name is 'activerehashing'"),
        ("hz", "'hz' needs a value"),
    ] {
        let error = Files::new(&[("main", line)]).load().unwrap_err();
        assert!(error.contains(phrase) && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn includes_apply_in_place_and_in_the_order_of_their_names() {
    let files = Files::new(&[
        ("main", "port 1\ninclude DIR/*.conf\ninclude DIR/none/*\ninclude DIR/deep\ntimeout 9"),
        ("b.conf", "port 3\ninclude DIR/deep"),
        ("a.conf", "port 2\ntimeout 2"),
        (".hidden.conf", "nonsense"),
        ("deep", "databases 4"),
    ]);
    let config = files.load().unwrap();
    assert_eq!((config.port, config.timeout, config.databases), (3, 9, 4));
    assert_eq!(config.file, Some(files.path("main")));
}

#[test]
fn a_mistake_in_an_included_file_names_the_way_there() {
    for (text, problem) in [
        ("include DIR/./main", "'DIR/./main' includes itself"),
        ("include DIR/m*", "'DIR/main' includes itself"),
        ("include DIR/absent", "cannot read 'DIR/absent'"),
        ("include a b", "'include' takes one path"),
        ("include DIR/[", "invalid pattern"),
        ("prot 1", "unknown setting"),
    ] {
        let error = Files::new(&[("main", "\ninclude DIR/a"), ("a", text)]).load().unwrap_err();
        assert!(error.starts_with(&format!("DIR/main:2: DIR/a:1: {problem}")), "{error}");
    }
}

#[test]
fn a_rewrite_touches_only_what_changed() {
    let files = Files::new(&[]);
    let text = b"# caf\xe9\r\ntimeout 1 # old\r\nhz 10\r\n\r\nTIMEOUT 2 # new\r\n  PORT  7000";
    fs::write(files.path("main"), text).unwrap();
    let expected =
        "# café\r\n# old\r\nhz 10\r\n\r\ntimeout 5 # new\r\n  PORT  7000\r\nmaxclients 7\r\n";
    for _ in 0..2 {
        assert_eq!(files.rewritten(|new| (new.timeout, new.maxclients) = (5, 7)), expected);
    }
}

#[test]
fn a_rewrite_outranks_a_later_include() {
    let files = Files::new(&[("main", "timeout 1\ninclude DIR/a\n"), ("a", "timeout 2\nport 3")]);
    assert_eq!(files.rewritten(|new| new.timeout = 0), "include DIR/a\ntimeout 0\n");
    assert_eq!(files.rewritten(|new| new.timeout = 4), "include DIR/a\ntimeout 4\n");
}

#[test]
fn any_text_survives_a_rewrite_on_one_line() {
    let files = Files::new(&[("main", "")]);
    for text in ["a b", "#a", "=", "a\nport 1\r", "\"'\\x41", "“é\u{feff}\u{fffd}\u{a0}"] {
        assert_eq!(files.rewritten(|new| new.logfile = Some(text.into())).lines().count(), 1);
    }
    assert_eq!(files.rewritten(|new| new.logfile = None), "logfile \"\"\n");
    files.rewritten(|new| new.client_output_buffer_limit.pubsub.hard = 1);
}

#[test]
fn a_rewrite_saves_users_and_the_password() {
    let main = "user a on >secret ~* +get\nuser gone on\ninclude DIR/more\n";
    let files = Files::new(&[("main", main), ("more", "user included on")]);
    let with_password = |new: &mut Config| {
        *new = new.with_changes(&[(b"requirepass", b"two words")], true).unwrap();
    };
    assert_eq!(files.rewritten(with_password), format!("{main}requirepass \"two words\"\n"));
    let text = files.rewritten(|new| {
        new.users.remove("gone");
        let donor = Files::new(&[("main", r#"user b on >other "~it's:*" &news +@read"#)]);
        new.users.put(donor.load().unwrap().users.get(b"b").unwrap().as_ref().clone());
    });
    let names = text.lines().filter_map(|line| line.strip_prefix("user ")?.split(' ').next());
    assert_eq!(Vec::from_iter(names), ["a", "b"]);
    assert!(!text.contains("other"), "{text}");

    let mut config = files.load().unwrap();
    config.users.remove("included");
    assert!(config.rewrite(&files.path("main")).is_err());
}

#[test]
fn a_rewrite_keeps_the_link_and_the_permissions() {
    let files = Files::new(&[("real", "")]);
    symlink("real", files.path("main")).unwrap();
    fs::set_permissions(files.path("real"), Permissions::from_mode(0o640)).unwrap();
    assert_eq!(files.rewritten(|new| new.port = 1), "port 1\n");
    assert!(files.path("main").is_symlink());
    assert_eq!(fs::metadata(files.path("real")).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(fs::read_dir(files.directory()).unwrap().count(), 2);
}

#[test]
fn a_file_that_no_longer_reads_is_left_alone() {
    let files = Files::new(&[("main", "prot 1")]);
    assert!(Config::default().rewrite(&files.path("main")).is_err());
    assert_eq!(fs::read(files.path("main")).unwrap(), b"prot 1");
}

#[test]
fn the_epyc_profile_gives_a_shard_to_each_of_its_cpus() {
    let files = Files::new(&[("main", include_str!("../../../deploy/epyc-64.conf"))]);
    let config = files.load().unwrap();
    assert_eq!((config.cpus.len(), config.shards, config.ignored.len()), (64, None, 0));
}
