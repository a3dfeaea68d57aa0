//! Users, and what each may do. They are part of the configuration, so shards follow both alike.

mod foreign;
mod log;
mod permissions;
mod user;

use std::path::Path;
use std::sync::Arc;

pub(crate) use log::{Entry, Log};
pub(crate) use permissions::{CATEGORIES, Denial, Permissions};
use rpds::RedBlackTreeMapSync;
pub(crate) use user::User;

pub(crate) const DEFAULT_USER: &str = "default";

/// Always has the default user. Every change is made to a copy, so the maps are of a kind whose
/// copies share all that has not changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Users {
    by_name: RedBlackTreeMapSync<String, Arc<User>>,
    /// Also in `by_name`. Every connection asks for it, so it is not searched for.
    default: Arc<User>,
    /// The `user` lines read so far, by name, which [`Users::start`] turns into users.
    declared: RedBlackTreeMapSync<String, String>,
}

impl Default for Users {
    fn default() -> Self {
        let default = Arc::new(User::unrestricted(DEFAULT_USER));
        let by_name = [(DEFAULT_USER.to_owned(), default.clone())].into_iter().collect();
        Self { by_name, default, declared: Default::default() }
    }
}

impl Users {
    pub(crate) fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(str::from_utf8(name).ok()?)
    }

    pub(crate) fn default_user(&self) -> &Arc<User> {
        &self.default
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    /// Whether a new client must log in.
    pub(crate) fn need_login(&self) -> bool {
        !(self.default_user().enabled && self.default_user().any_password)
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.by_name.ptr_eq(&other.by_name)
    }

    pub(crate) fn put(&mut self, user: User) {
        let user = Arc::new(user);
        if user.name == DEFAULT_USER {
            self.default = user.clone();
        }
        self.by_name.insert_mut(user.name.clone(), user);
    }

    pub(crate) fn remove(&mut self, name: &str) -> bool {
        self.by_name.remove_mut(name)
    }

    /// Gives the default user this password alone; none if it is empty.
    pub(crate) fn require_password(&mut self, password: &str) {
        let mut user = User::clone(self.default_user());
        user.set_only_password(password);
        self.put(user);
    }

    /// Checks and notes a `user` line, without its first word.
    pub(crate) fn declare(&mut self, line: &str) -> Result<(), String> {
        let name = User::parse(line, false)?.name;
        if self.declared.contains_key(&name) {
            return Err(format!("user '{name}' is declared twice"));
        }
        self.declared.insert_mut(name, line.to_owned());
        Ok(())
    }

    /// The users that a server starts with, or has after `ACL LOAD`.
    pub(crate) fn start(
        &self,
        password: &str,
        file: Option<&Path>,
        all_channels: bool,
    ) -> Result<Self, String> {
        let from_file = match file {
            Some(_) if !self.declared.is_empty() => {
                return Err(
                    "users come either from 'user' lines or from 'aclfile', not both".into()
                );
            }
            Some(path) => Some(Self::read(path)?),
            None => None,
        };
        let mut users = Self::default();
        users.require_password(password);
        for line in from_file.as_ref().unwrap_or(self).declared.values() {
            users.put(User::parse(line, all_channels)?);
        }
        Ok(users)
    }

    fn read(path: &Path) -> Result<Self, String> {
        let (name, mut users) = (path.display(), Self::default());
        let text =
            crate::base::text::read_text(path).map_err(|e| format!("cannot read '{name}': {e}"))?;
        for (line, number) in text.lines().map(str::trim_ascii).zip(1..) {
            match line.split_once([' ', '\t']) {
                _ if line.is_empty() || line.starts_with('#') => Ok(()),
                Some((word, rest)) if word.eq_ignore_ascii_case("user") => users.declare(rest),
                _ => Err("a line starts with 'user' and a name".into()),
            }
            .map_err(|problem| format!("{name}:{number}: {problem}"))?;
        }
        Ok(users)
    }

    /// Each user as a `user` line, without its first word.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        self.iter().map(|user| user.to_string())
    }
}
