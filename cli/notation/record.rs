//! A struct whose fields the store has recorded, as a JSON object with a member for each.

use serde_json::value::RawValue;

use super::field::{shorten, wrong_width};
use super::json::{self, Members};
use super::row::Row;
use super::{Parsed, Role};

pub(super) struct Record {
    /// They lie end to end.
    fields: Vec<NamedField>,
}

struct NamedField {
    name: String,
    width: usize,
    row: Row,
}

impl Record {
    pub fn new(recorded: &[pinslot::Field]) -> Self {
        let describe = |field: &pinslot::Field| NamedField {
            name: field.name.clone(),
            width: field.bytes,
            row: Row::new(Role::Value, &field.type_name, Some(field.bytes)),
        };
        Self { fields: recorded.iter().map(describe).collect() }
    }

    pub fn check(&self, bytes: &[u8]) -> Parsed<()> {
        let width = self.fields.iter().map(|field| field.width).sum();
        if bytes.len() == width { Ok(()) } else { Err(wrong_width(width, bytes.len())) }
    }

    pub fn to_json(&self, mut bytes: &[u8]) -> Parsed<String> {
        self.check(bytes)?;
        let mut members = Vec::new();
        for NamedField { name, width, row } in &self.fields {
            let own;
            (own, bytes) = bytes.split_at(*width);
            members.push(format!("{}:{}", json::string(name), row.to_json(own)));
        }
        Ok(format!("{{{}}}", members.join(",")))
    }

    /// Every field has to be there once, in any order.
    pub fn parse_json(&self, json: &RawValue) -> Parsed<Vec<u8>> {
        if !json.get().starts_with('{') {
            let (names, found) = (self.names(), shorten(json.get()));
            return Err(format!("expected an object with the fields {names}, found {found}"));
        }
        let Members(members) = json::parse(json.get())?;
        let is_known = |name: &str| self.fields.iter().any(|field| field.name == name);
        if let Some((name, _)) = members.iter().find(|(name, _)| !is_known(name)) {
            return Err(format!("it has no field {:?}, only {}", shorten(name), self.names()));
        }
        let mut bytes = Vec::new();
        for NamedField { name, row, .. } in &self.fields {
            let mut given = members.iter().filter(|member| member.0 == *name);
            let parsed = match (given.next(), given.next()) {
                (Some((_, value)), None) => json::parse(value.get())
                    .and_then(|value| row.parse_json(&value))
                    .map_err(|problem| format!("field {name:?}: {problem}")),
                (None, _) => Err(format!("field {name:?} is missing")),
                _ => Err(format!("field {name:?} is given twice")),
            };
            bytes.extend(parsed?);
        }
        Ok(bytes)
    }

    fn names(&self) -> String {
        Vec::from_iter(self.fields.iter().map(|field| format!("{:?}", field.name))).join(", ")
    }
}
