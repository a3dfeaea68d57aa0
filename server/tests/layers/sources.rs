//! Reads a crate's modules, and finds each path in them that starts with `crate` or `super`.
//!
//! Test-only code is left out. So are paths that start with an imported name, since their import
//! has been found already.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Ident, ItemMod, Lit, Meta, Token, UseTree};

#[derive(Default)]
pub struct Crate {
    /// The top-level modules, each with the line of `lib.rs` that declares it.
    pub modules: BTreeMap<String, usize>,
    pub mentions: Vec<Mention>,
}

/// A place where a module names something in its crate.
pub struct Mention {
    /// Relative to the folder of `lib.rs`.
    pub file: PathBuf,
    pub line: usize,
    /// The module that the path is written in. It is never the crate's root.
    pub module: Vec<String>,
    /// From the crate's root, with a name that `lib.rs` imports replaced by its origin.
    pub path: Vec<String>,
}

/// Reads the crate whose `lib.rs` is in `root`.
pub fn read(root: &Path) -> Crate {
    let mut reader = Reader { root: root.into(), ..Reader::default() };
    reader.read_file("lib.rs".into());
    let Reader { found: Crate { modules, mut mentions }, root_imports, .. } = reader;
    mentions.retain_mut(|Mention { path, .. }| {
        // One import may lead to another, though never round in a circle.
        for _ in 0..root_imports.len() {
            let name = path.first().filter(|name| !modules.contains_key(*name));
            let Some(origin) = name.and_then(|name| root_imports.get(name)) else { break };
            path.splice(..1, origin.iter().cloned());
            let is_other_crate =
                !modules.contains_key(&path[0]) && !root_imports.contains_key(&path[0]);
            if is_other_crate {
                return false;
            }
        }
        true
    });
    Crate { modules, mentions }
}

#[derive(Default)]
struct Reader {
    root: PathBuf,
    /// The file and the module that are being read, and the folder of that module's children.
    file: PathBuf,
    module: Vec<String>,
    folder: PathBuf,
    /// The names that `lib.rs` imports, each with its path.
    root_imports: BTreeMap<String, Vec<String>>,
    found: Crate,
}

impl Reader {
    fn read_file(&mut self, file: PathBuf) {
        let path = self.root.join(&file);
        let text = std::fs::read_to_string(&path).unwrap_or_else(|e| panic!("{path:?}: {e}"));
        let syntax = syn::parse_file(&text).unwrap_or_else(|e| panic!("{path:?}: {e}"));
        let outer = std::mem::replace(&mut self.file, file);
        if !syntax.attrs.iter().any(marks_test) {
            self.visit_file(&syntax);
        }
        self.file = outer;
    }

    /// Records a path, if it starts from the crate's root or from a module above the current one.
    fn mention(&mut self, written: &[Ident], is_glob: bool) {
        let starts_here = |first: &Ident| first == "crate" || first == "super" || first == "self";
        if self.module.is_empty() || !written.first().is_some_and(starts_here) {
            return;
        }
        let mut path = self.module.clone();
        for segment in written {
            match segment.to_string().as_str() {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                "self" => {}
                name => path.push(name.into()),
            }
        }
        path.extend(is_glob.then(|| "*".into()));
        let line = written[written.len() - 1].span().start().line;
        let (file, module) = (self.file.clone(), self.module.clone());
        self.found.mentions.push(Mention { file, line, module, path });
    }

    fn import(&mut self, prefix: &[Ident], tree: &UseTree) {
        let with = |last: &Ident| [prefix, std::slice::from_ref(last)].concat();
        let (written, name) = match tree {
            UseTree::Path(path) => return self.import(&with(&path.ident), &path.tree),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|t| self.import(prefix, t));
            }
            UseTree::Glob(_) => return self.mention(prefix, true),
            UseTree::Name(name) => (with(&name.ident), None),
            UseTree::Rename(rename) => (with(&rename.ident), Some(rename.rename.to_string())),
        };
        self.mention(&written, false);
        if self.module.is_empty() {
            let names = written.iter().filter(|&name| name != "crate" && name != "self");
            let path = Vec::from_iter(names.map(Ident::to_string));
            if let Some(last) = path.last().cloned() {
                self.root_imports.insert(name.unwrap_or(last), path);
            }
        }
    }

    /// Finds the paths in a macro's tokens, which need not be Rust. `prefix` is what stands before
    /// the braces if the tokens are a group of imports.
    fn scan(&mut self, prefix: &[Ident], tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            let goes_on = colons == 2 && !path.is_empty();
            match token {
                TokenTree::Punct(punct) if punct.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if goes_on => path.push(name),
                TokenTree::Group(group) if goes_on && group.delimiter() == Delimiter::Brace => {
                    self.scan(&std::mem::take(&mut path), group.stream());
                }
                other => {
                    self.mention_unless_keyword(&std::mem::take(&mut path));
                    match other {
                        TokenTree::Ident(name) => path = [prefix, &[name]].concat(),
                        TokenTree::Group(group) => self.scan(&[], group.stream()),
                        _ => {}
                    }
                }
            }
            colons = 0;
        }
        self.mention_unless_keyword(&path);
    }

    /// A lone `crate`, `super` or `self` is a visibility or a receiver, and not a path.
    fn mention_unless_keyword(&mut self, written: &[Ident]) {
        if written.len() > 1 {
            self.mention(written, false);
        }
    }
}

macro_rules! skip_if_test_only {
    ($($method:ident: $node:ident),*) => {$(
        fn $method(&mut self, node: &syn::$node) {
            if !is_test_only(node) {
                visit::$method(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Reader {
    skip_if_test_only!(
        visit_item: Item, visit_impl_item: ImplItem, visit_trait_item: TraitItem, visit_stmt: Stmt,
        visit_field: Field, visit_field_value: FieldValue, visit_variant: Variant, visit_arm: Arm
    );

    fn visit_item_mod(&mut self, item: &ItemMod) {
        let name = item.ident.to_string();
        if self.module.is_empty() {
            self.found.modules.insert(name.clone(), item.ident.span().start().line);
        }
        let outer = self.folder.clone();
        self.folder.push(&name);
        self.module.push(name);
        if item.content.is_some() {
            visit::visit_item_mod(self, item);
        } else if let Some(path) = item.attrs.iter().find_map(explicit_path) {
            let file = self.file.with_file_name(path);
            self.folder = file.with_file_name("");
            self.read_file(file);
        } else {
            let flat = self.folder.with_extension("rs");
            let is_flat = self.root.join(&flat).exists();
            self.read_file(if is_flat { flat } else { self.folder.join("mod.rs") });
        }
        self.module.pop();
        self.folder = outer;
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let written = Vec::from_iter(path.segments.iter().map(|segment| segment.ident.clone()));
        self.mention_unless_keyword(&written);
        visit::visit_path(self, path);
    }

    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        self.scan(&[], tokens.clone());
    }
}

fn explicit_path(attribute: &Attribute) -> Option<String> {
    let pair = attribute.meta.require_name_value().ok().filter(|it| it.path.is_ident("path"))?;
    let Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) = &pair.value else { return None };
    Some(path.value())
}

fn is_test_only(node: &impl ToTokens) -> bool {
    let leading_attributes = |input: ParseStream| {
        let attributes = Attribute::parse_outer(input)?;
        input.parse::<TokenStream>().map(|_| attributes)
    };
    leading_attributes.parse2(node.to_token_stream()).unwrap().iter().any(marks_test)
}

fn marks_test(attribute: &Attribute) -> bool {
    attribute.path().is_ident("test")
        || attribute.path().is_ident("cfg") && attribute.parse_args().is_ok_and(needs_test)
}

/// Whether a `cfg` condition can hold only in a test build.
fn needs_test(condition: Meta) -> bool {
    let Meta::List(list) = &condition else { return condition.path().is_ident("test") };
    let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
    list.path.is_ident("all") && parts.is_ok_and(|parts| parts.into_iter().any(needs_test))
}
