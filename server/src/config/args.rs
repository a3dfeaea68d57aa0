//! The command line: `pinion [FILE] [--name value]... [-]`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, Command, value_parser};

use super::flags::CommandLine;
use super::settings::{Mutability, SETTINGS, Setting};
use super::{Config, ConfigError, file};

const FILE: &str = "FILE";
const CHECK_CONFIG: &str = "check-config";
const CHECK_HOST: &str = "check-host";
const CHECK_FILE: &str = "check-file";
const REPAIR_FILE: &str = "repair-file";
const SWITCHES: [&str; 6] = [CHECK_FILE, REPAIR_FILE, CHECK_HOST, CHECK_CONFIG, "help", "version"];

/// What the command line asks for.
#[derive(Clone, Debug)]
pub enum Invocation {
    Serve(Config),
    /// `--check-config`: report on the configuration and exit.
    Check(Config),
    /// `--check-host`: report on the kernel's settings and exit.
    CheckHost(Config),
    /// `--check-file`: report on a log or an RDB file and exit.
    CheckFile(PathBuf),
    /// `--repair-file`: cut a log at its first bad block and exit.
    RepairFile(PathBuf),
}

/// Reads the command line and the file that it names. The first argument is the program's name.
pub fn from_args(args: impl IntoIterator<Item = OsString>) -> Result<Invocation, ConfigError> {
    let mut config = Config::default();
    let line = CommandLine::split(args, &SWITCHES)?;
    let matches = command().try_get_matches_from(line.options)?;
    let has_settings = line.reads_stdin || !line.directives.is_empty();
    let on_file = |switch| match matches.get_one::<PathBuf>(switch) {
        Some(_) if has_settings => {
            Err(ConfigError::mistake(format!("'--{switch}' cannot be used with settings")))
        }
        path => Ok(path.cloned()),
    };
    if let Some(path) = on_file(CHECK_FILE)? {
        return Ok(Invocation::CheckFile(path));
    }
    if let Some(path) = on_file(REPAIR_FILE)? {
        return Ok(Invocation::RepairFile(path));
    }
    if let Some(path) = matches.get_one::<PathBuf>(FILE) {
        file::load(&mut config, path)?;
    }
    if line.reads_stdin {
        file::load_stdin(&mut config)?;
    }
    file::apply_words(&mut config, &line.directives)
        .map_err(|problem| ConfigError::mistake(format!("command line: {problem}")))?;
    config.users = config.start_users().map_err(ConfigError::mistake)?;
    if config.port == 0 && config.tls_port == 0 && config.unixsocket.is_none() {
        return Err(ConfigError::mistake(
            "nowhere to listen: 'port' and 'tls-port' are 0 and 'unixsocket' is empty",
        ));
    }
    if matches.get_flag(CHECK_HOST) {
        return Ok(Invocation::CheckHost(config));
    }
    let check = matches.get_flag(CHECK_CONFIG);
    Ok(if check { Invocation::Check(config) } else { Invocation::Serve(config) })
}

fn command() -> Command {
    let file = Arg::new(FILE).value_parser(value_parser!(PathBuf)).help(
        "File in redis.conf's syntax; - is standard input, read after it; flags override both",
    );
    let include = Arg::new(file::INCLUDE)
        .long(file::INCLUDE)
        .value_name(FILE)
        .help("Read a file, or all that match a pattern, at this place among the flags");
    let version = Arg::new("version")
        .long("version")
        .short('v')
        .short_alias('V')
        .action(ArgAction::Version)
        .help("Print version");
    let check = Arg::new(CHECK_CONFIG)
        .long(CHECK_CONFIG)
        .action(ArgAction::SetTrue)
        .help("Check the settings, and the paths and addresses that they name, then exit");
    let check_host = Arg::new(CHECK_HOST)
        .long(CHECK_HOST)
        .action(ArgAction::SetTrue)
        .help("Report on huge pages, backlogs and network interrupts, then exit; changes nothing");
    let on_file = |name| {
        Arg::new(name)
            .long(name)
            .value_name(FILE)
            .value_parser(value_parser!(PathBuf))
            .exclusive(true)
    };
    let check_file =
        on_file(CHECK_FILE).help("Check a log or an RDB file, then exit; changes nothing");
    let repair_file = on_file(REPAIR_FILE)
        .help("Cut a log at its first bad block, keeping the rest in side files, then exit");
    Command::new("pinion")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage("pinion [FILE] [--name value]... [-]")
        .next_line_help(true)
        .disable_version_flag(true)
        .args([file, include, check, check_host, check_file, repair_file, version])
        .args(SETTINGS.iter().map(flag))
}

/// For `--help` alone: clap never sees a setting.
fn flag(setting: &Setting) -> Arg {
    let Setting { name, help, default, .. } = *setting;
    let heading = match setting.mutability {
        Mutability::StartUp => "Settings fixed at start-up",
        Mutability::Protected => {
            "Settings that CONFIG SET can change if enable-protected-configs allows"
        }
        Mutability::RunTime => "Settings that CONFIG SET can change",
    };
    Arg::new(name)
        .long(name)
        .value_name("VALUE")
        .help(format!("{help}\n[values: {}] [default: {default:?}]", (setting.describe)()))
        .help_heading(heading)
}
