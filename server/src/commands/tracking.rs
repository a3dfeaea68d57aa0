//! The subcommands of `CLIENT` for client-side caching. The engine carries out `CLIENT TRACKING`.

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Error, Result};
use pinion_store::tracking::Recipient;

use super::client::switch;
use super::{Session, integer_entry};
use crate::base::lock;
use crate::client::{Caching, Letters, Mode, Tracking};
use crate::shared::Shared;

/// Each new prefix is compared with all the others of its client, and goes into every store.
const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX_LEN: usize = 4096;

/// What a `CLIENT TRACKING ON` asks for.
pub(crate) struct Options<'a> {
    pub(crate) mode: Mode,
    pub(crate) skips_own: bool,
    pub(crate) redirect: Option<Recipient>,
    /// To be added to those that the client has.
    pub(crate) prefixes: Vec<&'a [u8]>,
}

impl<'a> Options<'a> {
    /// Reads the command of a client that has `current`. None stands for `OFF`.
    pub(crate) fn parse(
        args: Args<'a>,
        current: Option<&Tracking>,
        shared: &Shared,
    ) -> Result<Option<Self>> {
        let (mut redirect, mut prefixes) = (None, Vec::new());
        let [mut broadcast, mut opt_in, mut opt_out, mut skips_own] = [false; 4];
        let mut rest = args.rest(3);
        while let [option, after @ ..] = rest {
            rest = match after {
                [id, after @ ..] if option.is("redirect") => {
                    if redirect.is_some() {
                        return Err(Error::new(
                            "ERR A client can only redirect to a single other client",
                        ));
                    }
                    let info = shared.client(id.to_i64().ok_or(Error::NOT_AN_INTEGER)? as u64);
                    let info = info.ok_or(Error::new(
                        "ERR The client ID you want redirect to does not exist",
                    ))?;
                    redirect = Some(Recipient { client: info.id, shard: info.shard });
                    after
                }
                [prefix, after @ ..] if option.is("prefix") => {
                    prefixes.push(prefix.bytes());
                    after
                }
                _ => {
                    let switches = [
                        ("bcast", &mut broadcast),
                        ("optin", &mut opt_in),
                        ("optout", &mut opt_out),
                        ("noloop", &mut skips_own),
                    ];
                    let named = switches.into_iter().find(|(name, _)| option.is(name));
                    *named.ok_or(Error::SYNTAX)?.1 = true;
                    after
                }
            };
        }
        if !switch(args[2], "on", "off")? {
            return Ok(None);
        }
        if !broadcast && !prefixes.is_empty() {
            return Err(Error::new("ERR PREFIX option requires BCAST mode to be enabled"));
        }
        let mode = choose_mode([broadcast, opt_in, opt_out], current.map(|it| it.mode))?;
        check_prefixes(&prefixes, current)?;
        if broadcast && prefixes.is_empty() {
            prefixes.push(b"");
        }
        Ok(Some(Self { mode, skips_own, redirect, prefixes }))
    }
}

fn choose_mode([broadcast, opt_in, opt_out]: [bool; 3], old: Option<Mode>) -> Result<Mode> {
    let cannot_switch = |what: &str| {
        Error::from(format!(
            "ERR You can't switch {what} before disabling tracking for this client, and then \
             re-enabling it with a different mode."
        ))
    };
    if old.is_some_and(|old| (old == Mode::Broadcast) != broadcast) {
        return Err(cannot_switch("BCAST mode on/off"));
    }
    match (broadcast, opt_in, opt_out) {
        (true, false, false) => Ok(Mode::Broadcast),
        (true, ..) => Err(Error::new("ERR OPTIN and OPTOUT are not compatible with BCAST")),
        (_, true, true) => Err(Error::new("ERR You can't specify both OPTIN mode and OPTOUT mode")),
        (_, true, _) if old != Some(Mode::OptOut) => Ok(Mode::OptIn),
        (_, _, true) if old != Some(Mode::OptIn) => Ok(Mode::OptOut),
        (_, false, false) => Ok(Mode::Reads),
        _ => Err(cannot_switch("OPTIN/OPTOUT mode")),
    }
}

fn check_prefixes(new: &[&[u8]], current: Option<&Tracking>) -> Result {
    let existing = current.iter().flat_map(|it| &it.prefixes).map(|prefix| &prefix[..]);
    if existing.clone().count() + new.len() > MAX_PREFIXES
        || new.iter().any(|prefix| prefix.len() > MAX_PREFIX_LEN)
    {
        return Err(Error::from(format!(
            "ERR a client can have {MAX_PREFIXES} prefixes of up to {MAX_PREFIX_LEN} bytes"
        )));
    }
    for (index, prefix) in new.iter().enumerate() {
        let existing = existing.clone().map(|other| ("an existing", other));
        let later = new[index + 1..].iter().map(|&other| ("another provided", other));
        let overlaps = |other: &[u8]| prefix.starts_with(other) || other.starts_with(prefix);
        if let Some((which, other)) = existing.chain(later).find(|(_, other)| overlaps(other)) {
            let first = Error::quoting("ERR Prefix '", prefix, "' overlaps with ");
            let second = Error::quoting(
                " prefix '",
                other,
                "'. Prefixes for a single client must not overlap.",
            );
            return Err([first.text(), which.as_bytes(), second.text()].concat().into());
        }
    }
    Ok(())
}

pub(super) fn caching(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let tracking = session.channel.tracking_mut().ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    match (switch(args[2], "yes", "no")?, tracking.mode) {
        (true, Mode::OptIn) | (false, Mode::OptOut) => tracking.caching = Caching::ForNext,
        (true, _) => {
            return Err(Error::new(
                "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            ));
        }
        (false, _) => {
            return Err(Error::new(
                "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            ));
        }
    }
    reply.ok();
    Ok(())
}

pub(super) fn getredir(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.integer(lock(&session.info.labels).shown_redirect());
    Ok(())
}

pub(super) fn trackinginfo(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    let (tracking, labels) = (session.channel.tracking(), lock(&session.info.labels));
    let mut flags = vec![if tracking.is_some() { "on" } else { "off" }];
    if let Some(tracking) = tracking {
        let has_said = tracking.caching != Caching::Unsaid;
        flags.extend(match tracking.mode {
            Mode::Reads => &[][..],
            Mode::Broadcast => &["bcast"],
            Mode::OptIn => &["optin", "caching-yes"][..1 + usize::from(has_said)],
            Mode::OptOut => &["optout", "caching-no"][..1 + usize::from(has_said)],
        });
        flags.extend(tracking.skips_own.then_some("noloop"));
        flags.extend(labels.flags.includes(Letters::of(*b"R")).then_some("broken_redirect"));
    }
    reply.map(3);
    reply.bulk(b"flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag.as_bytes()));
    integer_entry(reply, "redirect", labels.shown_redirect());
    reply.bulk(b"prefixes");
    reply.array(tracking.map_or(0, |it| it.prefixes.len()));
    tracking.iter().flat_map(|it| &it.prefixes).for_each(|prefix| reply.bulk(prefix));
    Ok(())
}
