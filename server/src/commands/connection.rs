//! Commands on the client's own connection.

use pinion_protocol::{Framing, Protocol, Reply};
use pinion_store::spec::{Args, Command, Error, Flags, Group, Result};

use super::Handler::{self, Local};
use super::client::client_name;
use super::{
    ANY_TIME, FollowUp, NOT_IN_SCRIPTS, REDIS_VERSION, Session, SessionCommand, integer_entry,
    text_entry,
};
use crate::acl::{DEFAULT_USER, Entry, User};
use crate::base::lock;
use crate::client::{Letters, ReplyMode};

const HANDSHAKE: Flags = NOT_IN_SCRIPTS.and(Flags::NO_AUTH).and(Flags::ALLOW_BUSY);
const LEAVING: Flags = HANDSHAKE.and(Flags::WHILE_SUBSCRIBED).and(Flags::ENDS_MULTI);

pub(super) const COMMANDS: &[SessionCommand] = &[
    fast("ping", -1, Flags::WHILE_SUBSCRIBED.and(Flags::IN_FILES), Local(ping))
        .doc("[message]", "Answers PONG, or the message."),
    fast("echo", 2, ANY_TIME, Local(echo)).doc("message", "Answers with the message."),
    fast("select", 2, ANY_TIME.and(Flags::ALLOW_BUSY).and(Flags::IN_FILES), Local(select))
        .doc("index", "Chooses the database for later commands."),
    fast("quit", -1, LEAVING, Local(quit)).doc("", "Closes the connection; in RESPB, the channel."),
    fast("reset", 1, LEAVING, Local(reset))
        .doc("", "Undoes what this client has chosen, except RESPB."),
    fast("auth", -2, HANDSHAKE, Local(auth))
        .doc("[username] password", "Logs in, as the default user if none is named."),
    fast("hello", -1, HANDSHAKE, Local(hello)).doc(
        "[version [AUTH username password] [SETNAME name] [PROTO RESPB]]",
        "Chooses the protocol, and describes the server.",
    ),
];

const fn fast(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> SessionCommand {
    Command::new(Group::Connection, name, arity, flags.and(Flags::FAST), handler)
}

fn ping(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let subscribed = session.channel.is_subscribed();
    match args.len() {
        1 | 2 if subscribed && reply.protocol() == Protocol::Resp2 => {
            reply.array(2);
            reply.bulk(b"pong");
            reply.bulk(args.get(1).map_or(b"", |message| message.bytes()));
        }
        1 => reply.status("PONG"),
        2 => reply.bulk(args.bytes(1)),
        _ => return Err(Error::wrong_arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    reply.bulk(args.bytes(1));
    Ok(())
}

fn select(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    session.channel.database = args.database(1, session.config.databases)? as u16;
    reply.ok();
    Ok(())
}

fn quit(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    session.follow_ups.push(FollowUp::Quit(session.info.channel));
    reply.ok();
    Ok(())
}

fn reset(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    session.channel.reply_mode = ReplyMode::On;
    session.follow_ups.push(FollowUp::Reset(session.info.channel));
    if reply.protocol() != Protocol::Respb {
        session.channel.framing = Framing::new(Protocol::Resp2, 0);
    }
    let mut labels = lock(&session.info.labels);
    (labels.name, labels.flags) = (Box::default(), Letters::default());
    reply.status("RESET");
    Ok(())
}

fn auth(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    const NO_PASSWORD: Error = Error::new(
        "ERR AUTH <password> called without any password configured for the default user. \
         Are you sure your configuration is correct?",
    );
    match args.len() {
        2 if session.config.users.default_user().any_password => return Err(NO_PASSWORD),
        2 => log_in(session, DEFAULT_USER.as_bytes(), args.bytes(1))?,
        3 => log_in(session, args.bytes(1), args.bytes(2))?,
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn log_in(session: &mut Session, name: &[u8], password: &[u8]) -> Result {
    let user = session.config.users.get(name);
    let accepted = User::accepts(user.map(|user| &**user), password);
    let Some(user) = user.filter(|_| accepted) else {
        let client = super::describe_client(session.info, session.host.now());
        let entry =
            Entry::new(("auth", b"AUTH"), "toplevel", name, client, session.unix_micros() / 1000);
        lock(&session.shared.acl_log).add(entry, session.config.acllog_max_len);
        return Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."));
    };
    session.channel.set_user(user.clone(), true);
    session.follow_ups.push(FollowUp::Trust);
    Ok(())
}

fn hello(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let current = reply.protocol();
    let protocol = match (args.get(1).map(|version| version.to_i64()), current) {
        (None, _) | (Some(Some(3)), Protocol::Respb) => current,
        (Some(Some(3)), _) => Protocol::Resp3,
        (Some(Some(2)), Protocol::Resp2 | Protocol::Resp3) => Protocol::Resp2,
        (Some(Some(_)), _) => return Err(Error::new("NOPROTO unsupported protocol version")),
        (Some(None), _) => {
            return Err(Error::new("ERR Protocol version is not an integer or out of range"));
        }
    };
    let (mut user, mut name, mut wants_respb) = (None, None, false);
    let mut options = args.get(2..).unwrap_or_default();
    while let [option, rest @ ..] = options {
        options = match rest {
            [username, password, rest @ ..] if option.is("auth") => {
                user = Some((username.bytes(), password.bytes()));
                rest
            }
            [value, rest @ ..] if option.is("setname") => {
                name = Some(client_name(value.bytes())?);
                rest
            }
            [value, rest @ ..] if option.is("proto") && value.is("respb") => {
                wants_respb = true;
                rest
            }
            _ => {
                let before = "ERR Syntax error in HELLO option '";
                return Err(Error::quoting(before, option.bytes(), "'"));
            }
        };
    }
    if wants_respb && protocol == Protocol::Resp2 {
        return Err(Error::new("NOPROTO RESPB needs protocol version 3"));
    }
    user.map_or(Ok(()), |(name, password)| log_in(session, name, password))?;
    if !session.channel.logged_in && session.config.users.need_login() {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
             RESP protocol version at the same time",
        ));
    }

    if let Some(name) = name {
        lock(&session.info.labels).name = name;
    }
    if wants_respb && current != Protocol::Respb {
        session.follow_ups.push(FollowUp::SwitchToRespb);
    }
    // `reply` would still write the protocol that the client is leaving.
    session.channel.framing = Framing::new(protocol, session.channel.framing.mux());
    let mut encoded = Vec::new();
    describe_server(session.info.id, &mut Reply::new(&mut encoded, session.channel.framing));
    reply.raw(&encoded);
    Ok(())
}

fn describe_server(client_id: u64, reply: &mut Reply) {
    let version = if reply.protocol() == Protocol::Resp2 { 2 } else { 3 };
    reply.map(7);
    text_entry(reply, "server", "redis");
    text_entry(reply, "version", REDIS_VERSION);
    integer_entry(reply, "proto", version);
    integer_entry(reply, "id", client_id as i64);
    text_entry(reply, "mode", "standalone");
    text_entry(reply, "role", "master");
    reply.bulk(b"modules");
    reply.array(0);
}
