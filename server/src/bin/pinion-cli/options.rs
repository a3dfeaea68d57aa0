//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgAction, Parser};
use pinion_protocol::Protocol;

/// Sends commands to Pinion or any Redis-compatible server.
///
/// Without a command it reads commands from standard input, one on each line.
#[derive(Debug, Parser)]
#[command(name = "pinion-cli", version, disable_help_flag = true)]
pub struct Options {
    /// The server's name or address
    #[arg(short, default_value = "127.0.0.1")]
    pub host: String,
    /// The server's port
    #[arg(short, default_value_t = 6379)]
    pub port: u16,
    /// A Unix socket, used instead of the host and port
    #[arg(short)]
    pub socket: Option<PathBuf>,
    /// The password. Other users can see it here, but not in the variable REDISCLI_AUTH
    #[arg(short = 'a', long = "pass", allow_hyphen_values = true)]
    pub password: Option<String>,
    /// The user that the password belongs to
    #[arg(long)]
    pub user: Option<String>,
    /// The database
    #[arg(short = 'n', default_value_t = 0)]
    pub database: u32,
    /// Speak RESP2 (the default)
    #[arg(short = '2', group = "protocol")]
    resp2: bool,
    /// Speak RESP3
    #[arg(short = '3', group = "protocol")]
    resp3: bool,
    /// Speak RESPB
    #[arg(short = '4', group = "protocol")]
    respb: bool,
    /// Print bare values (the default when the output is not a terminal)
    #[arg(long, overrides_with = "no_raw")]
    pub raw: bool,
    /// Print types, quotes and numbering (the default on a terminal)
    #[arg(long)]
    pub no_raw: bool,
    /// Read the command's last argument from standard input
    #[arg(short = 'x', requires = "command")]
    pub last_from_stdin: bool,
    /// Show the bytes of each frame on standard error, labelled by field
    #[arg(long)]
    pub frames: bool,
    /// Rewrite a file of commands as `resp` or `respb`, and report the bytes saved
    #[arg(long, num_args = 3, value_names = ["FORMAT", "IN", "OUT"], action = ArgAction::Set)]
    #[arg(conflicts_with = "command")]
    pub convert: Vec<OsString>,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: (),
    /// The command and its arguments
    #[arg(trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

impl Options {
    pub fn protocol(&self) -> Protocol {
        match (self.resp3, self.respb) {
            (true, _) => Protocol::Resp3,
            (_, true) => Protocol::Respb,
            _ => Protocol::Resp2,
        }
    }

    pub fn address(&self) -> String {
        match &self.socket {
            Some(path) => path.display().to_string(),
            None if self.host.contains(':') => format!("[{}]:{}", self.host, self.port),
            None => format!("{}:{}", self.host, self.port),
        }
    }
}
