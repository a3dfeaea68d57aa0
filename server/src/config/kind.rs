//! How the plain kinds of value are read and printed.

use std::fmt::Display;
use std::path::PathBuf;

use pinion_store::pubsub::NotifyFlags;

use super::error::nearest;

/// The syntax and range of a setting whose value is a `T`.
pub(super) trait Kind<T> {
    /// Whether a value may be several words, which `set` receives joined by spaces.
    const SEVERAL_WORDS: bool = false;
    /// Whether errors must not quote the value.
    const SECRET: bool = false;

    /// The valid values, for help texts and errors.
    fn describe(&self) -> String;
    fn set(&self, value: &mut T, text: &str) -> Result<(), Invalid>;
    /// The value as `CONFIG GET` prints it.
    fn get(&self, value: &T) -> String;
}

/// Why a value was refused.
#[derive(Debug)]
pub(super) struct Invalid {
    /// Goes to clients, so it is in Valkey's words wherever Valkey has the same error.
    pub reason: String,
    /// Added for the operator at start-up.
    pub hint: Option<String>,
}

impl Invalid {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), hint: None }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn suggest<'a>(self, wrong: &str, valid: impl IntoIterator<Item = &'a str>) -> Self {
        self.hint(format!("the nearest valid value is '{}'", nearest(wrong, valid)))
    }
}

/// The letters of `notify-keyspace-events`.
pub(super) struct EventClasses;

impl Kind<NotifyFlags> for EventClasses {
    fn describe(&self) -> String {
        "any of Ag$lshzxeKEtmdn".into()
    }

    fn set(&self, value: &mut NotifyFlags, text: &str) -> Result<(), Invalid> {
        let invalid = || Invalid::new("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.");
        *value = NotifyFlags::parse(text).ok_or_else(invalid)?;
        Ok(())
    }

    fn get(&self, value: &NotifyFlags) -> String {
        value.to_string()
    }
}

/// A decimal number between two inclusive bounds.
pub(super) struct Integer(pub u64, pub u64);

impl Integer {
    fn parse<T: TryFrom<i128>>(&self, text: &str) -> Result<T, Invalid> {
        within(canonical(text, || self.range())?.into(), self.0, self.1)
    }

    fn range(&self) -> String {
        format!("{} to {}", self.0, self.1)
    }
}

impl<T: TryFrom<i128> + Display> Kind<T> for Integer {
    fn describe(&self) -> String {
        self.range()
    }

    fn set(&self, value: &mut T, text: &str) -> Result<(), Invalid> {
        self.parse(text).map(|number| *value = number)
    }

    fn get(&self, value: &T) -> String {
        value.to_string()
    }
}

/// Redis takes only the canonical spelling: no plus sign and no leading zero.
fn canonical(text: &str, range: impl FnOnce() -> String) -> Result<i64, Invalid> {
    text.parse().ok().filter(|number: &i64| number.to_string() == text).ok_or_else(|| {
        Invalid::new("argument couldn't be parsed into an integer")
            .hint(format!("expected {}", range()))
    })
}

fn within<T: TryFrom<i128>>(number: i128, min: u64, max: u64) -> Result<T, Invalid> {
    T::try_from(number)
        .ok()
        .filter(|_| (min.into()..=max.into()).contains(&number))
        .ok_or_else(|| Invalid::new(format!("argument must be between {min} and {max} inclusive")))
}

/// A decimal number of 32 bits, which may be negative.
pub(super) struct Signed;

impl Kind<i32> for Signed {
    fn describe(&self) -> String {
        format!("{} to {}", i32::MIN, i32::MAX)
    }

    fn set(&self, value: &mut i32, text: &str) -> Result<(), Invalid> {
        *value = canonical(text, || self.describe())?.try_into().map_err(|_| {
            let (min, max) = (i32::MIN, i32::MAX);
            Invalid::new(format!("argument must be between {min} and {max} inclusive"))
        })?;
        Ok(())
    }

    fn get(&self, value: &i32) -> String {
        value.to_string()
    }
}

/// An integer, or `auto` for `None`.
pub(super) struct OrAuto(pub Integer);

impl Kind<Option<usize>> for OrAuto {
    fn describe(&self) -> String {
        format!("auto, or {}", self.0.range())
    }

    fn set(&self, value: &mut Option<usize>, text: &str) -> Result<(), Invalid> {
        let explain = |invalid: Invalid| invalid.hint(format!("expected {}", self.describe()));
        let is_auto = text.eq_ignore_ascii_case("auto");
        *value = if is_auto { None } else { Some(self.0.parse(text).map_err(explain)?) };
        Ok(())
    }

    fn get(&self, value: &Option<usize>) -> String {
        value.map_or_else(|| "auto".to_owned(), |number| number.to_string())
    }
}

/// A number of bytes between two inclusive bounds, each a whole number of megabytes.
pub(super) struct Size(pub u64, pub u64);

/// Reads a size as Redis does, where a missing number is 0.
pub(crate) fn parse_size(text: &str) -> Option<i128> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &text[..text.len() - unit.len()];
    let count: u64 = if digits.is_empty() { 0 } else { digits.parse().ok()? };
    let scale = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    };
    Some(i128::from(count) * scale)
}

impl Kind<usize> for Size {
    fn describe(&self) -> String {
        let spell = |bytes: u64| match bytes.trailing_zeros() {
            20..64 => format!("{}mb", bytes >> 20),
            10..20 => format!("{}kb", bytes >> 10),
            _ => bytes.to_string(),
        };
        if self.1 >= i64::MAX as u64 {
            format!("{} or more", spell(self.0))
        } else {
            format!("{} to {}", spell(self.0), spell(self.1))
        }
    }

    fn set(&self, value: &mut usize, text: &str) -> Result<(), Invalid> {
        let bytes = parse_size(text).ok_or_else(|| {
            Invalid::new("argument must be a memory value")
                .hint("expected a whole number of bytes, or one ending in k, kb, m, mb, g or gb")
        })?;
        within(bytes, self.0, self.1).map(|bytes| *value = bytes)
    }

    fn get(&self, value: &usize) -> String {
        value.to_string()
    }
}

/// File permissions.
pub(super) struct Octal;

impl Kind<u32> for Octal {
    fn describe(&self) -> String {
        "0 to 777, octal".to_owned()
    }

    fn set(&self, value: &mut u32, text: &str) -> Result<(), Invalid> {
        *value = u32::from_str_radix(text, 8)
            .ok()
            .filter(|&mode| mode <= 0o777)
            .ok_or_else(|| Invalid::new("argument must be an octal number between 0 and 777"))?;
        Ok(())
    }

    fn get(&self, value: &u32) -> String {
        format!("{value:o}")
    }
}

/// One of a list of words, in any letter case.
pub(super) struct Keyword<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Kind<T> for Keyword<T> {
    fn describe(&self) -> String {
        self.0.iter().map(|entry| entry.0).collect::<Vec<_>>().join(", ")
    }

    fn set(&self, value: &mut T, text: &str) -> Result<(), Invalid> {
        let found = self.0.iter().find(|entry| entry.0.eq_ignore_ascii_case(text));
        found.map(|entry| *value = entry.1).ok_or_else(|| {
            Invalid::new(format!("argument(s) must be one of the following: {}", self.describe()))
                .suggest(text, self.0.iter().map(|entry| entry.0))
        })
    }

    fn get(&self, value: &T) -> String {
        self.0.iter().find(|entry| entry.1 == *value).map_or("", |entry| entry.0).to_owned()
    }
}

/// A switch.
pub(super) struct YesNo;

impl Kind<bool> for YesNo {
    fn describe(&self) -> String {
        "yes, no".to_owned()
    }

    fn set(&self, value: &mut bool, text: &str) -> Result<(), Invalid> {
        let words = Keyword(&[("yes", true), ("no", false)]);
        words.set(value, text).map_err(|_| Invalid::new("argument must be 'yes' or 'no'"))
    }

    fn get(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.to_owned()
    }
}

/// A path, or the empty string for `None`.
pub(super) struct OptionalPath;

impl Kind<Option<PathBuf>> for OptionalPath {
    fn describe(&self) -> String {
        "a path".to_owned()
    }

    fn set(&self, value: &mut Option<PathBuf>, text: &str) -> Result<(), Invalid> {
        if text.contains('\0') {
            return Err(Invalid::new("a path cannot contain a NUL byte"));
        }
        *value = (!text.is_empty()).then(|| text.into());
        Ok(())
    }

    fn get(&self, value: &Option<PathBuf>) -> String {
        value.as_ref().map(|path| path.display().to_string()).unwrap_or_default()
    }
}
