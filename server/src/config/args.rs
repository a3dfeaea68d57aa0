//! The command line: `pinion [FILE] [--name value]...`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, Command, value_parser};

use super::error::{excerpt, nearest};
use super::settings::{Mutability, SETTINGS, Setting};
use super::{Config, ConfigError, file, foreign};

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
    let matches = command().try_get_matches_from(attach_values(args, &mut config)?)?;
    if let Some(path) = matches.get_one::<PathBuf>(CHECK_FILE) {
        return Ok(Invocation::CheckFile(path.clone()));
    }
    if let Some(path) = matches.get_one::<PathBuf>(REPAIR_FILE) {
        return Ok(Invocation::RepairFile(path.clone()));
    }
    if let Some(path) = matches.get_one::<PathBuf>(FILE) {
        file::load(&mut config, path)?;
    }
    for setting in SETTINGS {
        for text in matches.get_many::<String>(setting.name).into_iter().flatten() {
            config
                .apply(setting, text)
                .map_err(|problem| ConfigError::mistake(format!("command line: {problem}")))?;
        }
    }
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
    let file = Arg::new(FILE)
        .value_parser(value_parser!(PathBuf))
        .help("Configuration file in redis.conf's syntax; flags override it");
    let check = Arg::new(CHECK_CONFIG)
        .long(CHECK_CONFIG)
        .action(ArgAction::SetTrue)
        .help("Check the file and the flags, then exit");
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
        .override_usage("pinion [FILE] [--name value]...")
        .next_line_help(true)
        .args([file, check, check_host, check_file, repair_file])
        .args(SETTINGS.iter().map(flag))
}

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
        .action(ArgAction::Append)
        .value_name("VALUE")
        .help(format!("{help}\n[values: {}] [default: {default:?}]", (setting.describe)()))
        .help_heading(heading)
}

/// Rewrites `--Name word word` as `--name=word word`. On its own, clap would either take the
/// `-::1` of `--bind` for a flag or take the next flag for a value. Directives that only Redis has
/// go to `config` instead.
fn attach_values(
    args: impl IntoIterator<Item = OsString>,
    config: &mut Config,
) -> Result<Vec<OsString>, ConfigError> {
    let is_value = |arg: &OsString| !arg.as_encoded_bytes().starts_with(b"--");
    let mut args = args.into_iter().peekable();
    let mut rewritten = Vec::from_iter(args.next());
    while let Some(arg) = args.next() {
        if is_value(&arg) {
            rewritten.push(arg);
            continue;
        }
        if arg == "--" {
            rewritten.push(arg);
            break;
        }
        let flag = text(arg)?;
        let mut parts = flag[2..].splitn(2, '=');
        let name = parts.next().unwrap_or_default().to_ascii_lowercase();
        if SWITCHES.contains(&name.as_str()) {
            let value = parts.next().map(|value| format!("={value}")).unwrap_or_default();
            rewritten.push(format!("--{name}{value}").into());
            continue;
        }
        let setting = Setting::find(&name);
        let mut words = Vec::from_iter(parts.next().map(str::to_owned));
        while (words.is_empty()
            || setting.map_or(foreign::takes_several_words(&name), |it| it.takes_several_words))
            && let Some(word) = args.next_if(is_value)
        {
            words.push(text(word)?);
        }
        let Some(setting) = setting else {
            let name = foreign::find(&name).ok_or_else(|| unknown_flag(&name))?;
            config
                .ignore(name, &words.join(" "))
                .map_err(|problem| ConfigError::mistake(format!("command line: {problem}")))?;
            continue;
        };
        // redis-server reads a bare `--save` as `--save ""`.
        if words.is_empty() && name != "save" {
            let valid = (setting.describe)();
            return Err(ConfigError::mistake(format!("'--{name}' needs a value: {valid}")));
        }
        rewritten.push(format!("--{name}={}", words.join(" ")).into());
    }
    rewritten.extend(args);
    Ok(rewritten)
}

fn text(arg: OsString) -> Result<String, ConfigError> {
    arg.into_string()
        .map_err(|arg| ConfigError::mistake(format!("argument {arg:?} is not valid UTF-8")))
}

fn unknown_flag(name: &str) -> ConfigError {
    let valid = nearest(name, SETTINGS.iter().map(|setting| setting.name).chain(SWITCHES));
    let name = excerpt(name);
    ConfigError::mistake(format!("unknown flag '--{name}'; the nearest valid flag is '--{valid}'"))
}
