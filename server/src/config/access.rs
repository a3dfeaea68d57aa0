//! The kinds of value that hold passwords.

use super::Config;
use super::kind::{Invalid, Kind};
use crate::acl::Users;

pub(super) struct Password;

impl Kind<String> for Password {
    const SECRET: bool = true;

    fn describe(&self) -> String {
        "any text".into()
    }

    fn set(&self, value: &mut String, text: &str) -> Result<(), Invalid> {
        // Bytes that are no UTF-8 arrive as this, and so would make different passwords equal.
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(Invalid::new("a password must be UTF-8"));
        }
        text.clone_into(value);
        Ok(())
    }

    fn get(&self, value: &String) -> String {
        value.clone()
    }
}

/// Each line declares one more user.
pub(super) struct UserLines;

impl Kind<Users> for UserLines {
    const SEVERAL_WORDS: bool = true;
    const SECRET: bool = true;

    fn describe(&self) -> String {
        "a name, then ACL rules".into()
    }

    fn set(&self, users: &mut Users, text: &str) -> Result<(), Invalid> {
        if text.trim().is_empty() { Ok(()) } else { users.declare(text).map_err(Invalid::new) }
    }

    fn get(&self, users: &Users) -> String {
        Vec::from_iter(users.lines()).join("\n")
    }
}

impl Config {
    /// The users that `requirepass` and the `user` lines or `aclfile` define.
    pub(crate) fn start_users(&self) -> Result<Users, String> {
        self.users.start(&self.requirepass, self.aclfile.as_deref(), self.acl_pubsub_default)
    }
}
