//! The check itself, on a small crate that is written for each case.

use std::fs;

use crate::rules::Layer::{Apart, Mutual};
use crate::rules::Rules;
use crate::sources;

const RULES: Rules = Rules {
    layers: &[Apart(&["top"]), Mutual(&["left", "right"]), Apart(&["low", "other"])],
    open_to_all: &["top::table"],
    forbidden: &[("left", "other")],
};

const LIB: &str = "mod top; mod left; mod right; mod low; mod other;
    pub use top::{Thing, inner::{self, Deep as Renamed}}; use Renamed as Again; use std::fmt;";

/// The violations of a crate in which only `file` has any code of note.
fn violations(file: &str, code: &str) -> Vec<String> {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("low")).unwrap();
    let empty = ["top.rs", "left.rs", "right.rs", "other.rs", "low/child.rs"].map(|it| (it, ""));
    let files = [("lib.rs", LIB), ("low/mod.rs", "mod child;"), (file, code)];
    for (name, text) in empty.into_iter().chain(files) {
        fs::write(root.path().join(name), text).unwrap();
    }
    RULES.violations(&sources::read(root.path()))
}

#[test]
fn a_higher_layer_is_caught_however_it_is_named() {
    for (code, path) in [
        ("use crate::top::A;", "top::A"),
        ("use crate::{low::B, top::{self as t}};", "top"),
        ("use crate::top::*;", "top::*"),
        ("use super::super::top::A;", "top::A"),
        ("mod inline { use super::super::super::top::A; }", "top::A"),
        ("fn f() { use crate::top::A; }", "top::A"),
        ("fn f() -> Vec<crate::top::A> {}", "top::A"),
        ("fn f() { <u8 as crate::top::A>::f() }", "top::A::f"),
        ("fn f() { assert!(g(a, crate::top::f())); }", "top::f"),
        ("macro_rules! m { () => { use $crate::{low::B, top::A}; } }", "top::A"),
        ("use crate::Thing;", "top::Thing"),
        ("use crate::inner::A;", "top::inner::A"),
        ("fn f() { crate::Again::new() }", "top::inner::Deep::new"),
        ("use crate::top::tables;", "top::tables"),
        ("#[cfg(not(test))] use crate::top::A;", "top::A"),
        ("#[cfg(any(test, unix))] use crate::top::A;", "top::A"),
    ] {
        let expected =
            format!("low/child.rs:2: `low` (layer 1) names `{path}` (layer 3), which is above it");
        assert_eq!(violations("low/child.rs", &format!("\n{code}")), [expected], "{code}");
    }
}

#[test]
fn a_sibling_or_a_forbidden_module_is_caught() {
    assert_eq!(
        violations("other.rs", "use super::low::A;"),
        ["other.rs:1: `other` (layer 1) names `low::A` (layer 1), which is beside it"]
    );
    assert_eq!(
        violations("left.rs", "use crate::other::A;"),
        ["left.rs:1: `left` (layer 2) names `other::A` (layer 1), which is forbidden to it"]
    );
}

#[test]
fn what_is_in_no_layer_is_caught() {
    assert_eq!(
        violations("lib.rs", &format!("{LIB}\nmod new {{}}")),
        ["lib.rs:3: `new` is in no layer"]
    );
    assert_eq!(
        violations("lib.rs", "mod top; mod left; mod low; mod other;"),
        ["lib.rs: the rules name `right`, which is no module here"]
    );
    assert_eq!(
        violations("other.rs", "use super::*;"),
        ["other.rs:1: `other` names `crate::*`, which is in no layer"]
    );
}

#[test]
fn what_the_rules_allow_passes() {
    for (file, code) in [
        ("right.rs", "use crate::{left::A, other::B};"),
        ("low/child.rs", "use super::A; pub(crate) fn f(&self) { m!(self, pub(crate)) }"),
        ("other.rs", "use crate::top::table::{self, A};"),
        ("other.rs", "use crate::fmt::Debug;"),
        ("other.rs", "/// [`crate::top::A`]\nconst A: &str = \"crate::top::A\";"),
        ("other.rs", "#[cfg(test)] mod tests; #[test] fn f() { crate::top::f() }"),
        ("other.rs", "struct A { #[cfg(all(test, unix))] a: crate::top::A }"),
        ("other.rs", "fn f() { #[cfg(test)] crate::top::f(); }"),
        ("other.rs", "#![cfg(test)] use crate::top::A;"),
    ] {
        assert_eq!(violations(file, code), [""; 0], "{code}");
    }
}
