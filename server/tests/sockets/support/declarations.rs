//! A server's commands, as `COMMAND INFO` and `COMMAND DOCS` declare them.

use super::{Client, Inspect, Value};

pub struct Declaration {
    /// Lower case. A subcommand's is `container|name`.
    pub name: String,
    pub group: String,
    pub summary: String,
    pub arity: i64,
    /// Sorted.
    pub flags: Vec<String>,
    /// The first key, the last and the step.
    pub key_range: [i64; 3],
    pub arguments: Vec<Argument>,
    /// Whether it does nothing without a subcommand.
    pub is_container: bool,
}

pub struct Argument {
    pub name: String,
    /// The keyword that comes first.
    pub token: Option<String>,
    pub form: Form,
    pub optional: bool,
    pub multiple: bool,
}

pub enum Form {
    /// Nothing but the token.
    Keyword,
    Value,
    Choice(Vec<Argument>),
    Block(Vec<Argument>),
}

/// Every command and subcommand, by name. The client must speak RESP3.
pub fn declarations(client: &mut Client) -> Vec<Declaration> {
    let mut all = Vec::new();
    collect(client.call("COMMAND").items(), &client.call("COMMAND DOCS"), &mut all);
    all.sort_by(|a, b| a.name.cmp(&b.name));
    all
}

fn collect(infos: &[Value], docs: &Value, all: &mut Vec<Declaration>) {
    for info in infos.iter().map(Inspect::items) {
        let name = info[0].text();
        let doc = entry(docs, &name).unwrap_or_else(|| panic!("{name} is not documented"));
        let mut flags = Vec::from_iter(info[2].items().iter().map(Inspect::text));
        flags.sort();
        let (arity, subcommands) = (info[1].integer(), entry(doc, "subcommands"));
        all.push(Declaration {
            name,
            group: text(doc, "group").unwrap(),
            summary: text(doc, "summary").unwrap_or_default(),
            arity,
            flags,
            key_range: [3, 4, 5].map(|at| info[at].integer()),
            arguments: arguments(doc),
            is_container: subcommands.is_some() && arity != -1,
        });
        if let Some(docs) = subcommands {
            collect(info[9].items(), docs, all);
        }
    }
}

fn arguments(parent: &Value) -> Vec<Argument> {
    let argument = |doc: &Value| {
        let has = |flag| items(doc, "flags").iter().any(|found| found.text() == flag);
        Argument {
            name: text(doc, "name").unwrap(),
            token: text(doc, "token"),
            form: match text(doc, "type").unwrap().as_str() {
                "pure-token" => Form::Keyword,
                "oneof" => Form::Choice(arguments(doc)),
                "block" => Form::Block(arguments(doc)),
                _ => Form::Value,
            },
            optional: has("optional"),
            multiple: has("multiple"),
        }
    };
    items(parent, "arguments").iter().map(argument).collect()
}

fn entry<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    let Value::Map(pairs) = map else { panic!("not a map: {map:?}") };
    pairs.iter().find(|(key, _)| key.text() == name).map(|(_, value)| value)
}

fn text(map: &Value, name: &str) -> Option<String> {
    entry(map, name).map(Inspect::text)
}

fn items<'a>(map: &'a Value, name: &str) -> &'a [Value] {
    entry(map, name).map_or(&[], Inspect::items)
}
