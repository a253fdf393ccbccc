//! Reads a crate's source, and finds the modules of one folder that use each other in a cycle.
//!
//! A module uses another if it names it in an import or in any other path, outside of test code. A
//! re-export by name is not a use. Whatever lies in a subfolder counts as that subfolder's module.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Ident, Item, Meta, Token, UseTree, Visibility};

/// The segments of a path. A module is known by those that follow `crate`.
type Segments = Vec<String>;
type Edges = BTreeMap<Segments, BTreeSet<Segments>>;

#[derive(Default)]
struct Module {
    /// The names that `use` brings in, and the paths that they stand for.
    imports: BTreeMap<String, Segments>,
    /// The paths that it uses, as they are written.
    paths: Vec<Segments>,
    children: Vec<syn::ItemMod>,
}

pub struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    /// `root` is its `lib.rs` or `main.rs`.
    pub fn read(root: &Path) -> Self {
        let mut this = Self(BTreeMap::new());
        this.add(Vec::new(), &parse(root), root.parent().unwrap());
        this
    }

    fn add(&mut self, name: Segments, items: &[Item], folder: &Path) {
        let mut module = Module::default();
        items.iter().for_each(|item| module.visit_item(item));
        for child in std::mem::take(&mut module.children) {
            let folder = folder.join(child.ident.to_string());
            let file = Some(folder.with_extension("rs")).filter(|file| file.exists());
            let read = || parse(&file.unwrap_or_else(|| folder.join("mod.rs")));
            let items = child.content.map_or_else(read, |(_, items)| items);
            self.add([&name[..], &[child.ident.to_string()]].concat(), &items, &folder);
        }
        self.0.insert(name, module);
    }

    /// The module that `path` leads to, if `user` writes it in `scope` and it is of this crate.
    fn resolve(&self, user: &[String], scope: &[String], path: &[String]) -> Option<Segments> {
        let mut at = scope.to_vec();
        for (position, segment) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(segment)].concat();
            // What a module gets through its parent's imports belongs to whoever defines it.
            let import = self.0[&at].imports.get(segment).filter(|_| user.starts_with(&at));
            match (segment.as_str(), import) {
                ("crate", _) => at.clear(),
                ("self", _) => {}
                ("super", _) => _ = at.pop(),
                // A single name is a variable or a function, even if a module has it too.
                _ if path.len() > 1 && self.0.contains_key(&child) => at = child,
                (_, Some(import)) if import[0] != *segment || self.0.contains_key(&child) => {
                    return self.resolve(user, &at, &[import, &path[position + 1..]].concat());
                }
                _ => return (position > 0).then_some(at),
            }
        }
        Some(at)
    }

    /// Describes the cycles in the module `within`, at any depth. Each module that is in a cycle is
    /// in at least one of those that are returned.
    pub fn cycles(&self, within: &[&str]) -> Vec<String> {
        let within: Segments = within.iter().map(|&segment| segment.into()).collect();
        assert!(self.0.contains_key(&within), "there is no module {within:?}");
        let mut folders = BTreeMap::<&[String], Edges>::new();
        for (user, module) in &self.0 {
            for used in module.paths.iter().filter_map(|path| self.resolve(user, user, path)) {
                let depth = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
                if used != *user && user[..depth].starts_with(&within) {
                    let [from, to] =
                        [user, &used].map(|name| name.iter().take(depth + 1).cloned().collect());
                    folders.entry(&user[..depth]).or_default().entry(from).or_default().insert(to);
                }
            }
        }
        let mut cycles = Vec::new();
        for edges in folders.values() {
            let mut reported = BTreeSet::new();
            for start in edges.keys() {
                if !reported.contains(start)
                    && let Some(cycle) = shortest_cycle(edges, start)
                {
                    let names: Vec<_> = cycle.iter().map(|name| display(name)).collect();
                    cycles.push(names.join(" -> "));
                    reported.extend(cycle);
                }
            }
        }
        cycles
    }
}

fn shortest_cycle<'a>(edges: &'a Edges, start: &'a Segments) -> Option<Vec<&'a Segments>> {
    let (mut routes, mut seen) = (std::collections::VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(route) = routes.pop_front() {
        for next in edges.get(route[route.len() - 1]).into_iter().flatten() {
            let longer = [&route[..], &[next]].concat();
            if next == start {
                return Some(longer);
            }
            routes.extend(seen.insert(next).then_some(longer));
        }
    }
    None
}

fn display(name: &[String]) -> String {
    if name.is_empty() { "crate".into() } else { name.join("::") }
}

fn parse(file: &Path) -> Vec<Item> {
    let text = std::fs::read_to_string(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    let parsed = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    if is_for_tests(&parsed.attrs) { Vec::new() } else { parsed.items }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    fn needs_test(condition: &Meta) -> bool {
        let Meta::List(list) = condition else { return condition.path().is_ident("test") };
        let terms = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
        (list.path.is_ident("cfg") || list.path.is_ident("all"))
            && terms.is_ok_and(|terms| terms.iter().any(needs_test))
    }
    attributes.iter().any(|attribute| needs_test(&attribute.meta))
}

impl Module {
    fn add_import(&mut self, mut path: Segments, tree: &UseTree, is_reexport: bool) {
        let (item, name): (&Ident, &Ident) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_import(path, &step.tree, is_reexport);
            }
            UseTree::Group(group) => {
                let add = |tree| self.add_import(path.clone(), tree, is_reexport);
                return group.items.iter().for_each(add);
            }
            UseTree::Glob(_) => return self.paths.push([path, vec!["*".into()]].concat()),
            UseTree::Name(leaf) => (&leaf.ident, &leaf.ident),
            UseTree::Rename(leaf) => (&leaf.ident, &leaf.rename),
        };
        let name = if name == "self" { path[path.len() - 1].clone() } else { name.to_string() };
        path.push(item.to_string());
        self.paths.extend((!is_reexport).then(|| path.clone()));
        self.imports.insert(name, path);
    }

    /// A macro's arguments have no fixed syntax, so this takes any names that `::` joins.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => path.push(name.to_string()),
                TokenTree::Ident(name) => {
                    self.paths.push(std::mem::replace(&mut path, vec![name.to_string()]));
                }
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => {}
            }
            colons = 0;
        }
        self.paths.push(path);
    }
}

/// Overrides each of these methods to pass over test code.
macro_rules! skip_tests {
    ($($method:ident: $node:ident),*) => {$(
        fn $method(&mut self, node: &syn::$node) {
            if !is_for_tests(&node.attrs) {
                visit::$method(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Module {
    skip_tests!(
        visit_item_const: ItemConst, visit_item_enum: ItemEnum, visit_item_fn: ItemFn,
        visit_item_impl: ItemImpl, visit_item_macro: ItemMacro, visit_item_static: ItemStatic,
        visit_item_struct: ItemStruct, visit_item_trait: ItemTrait, visit_item_type: ItemType,
        visit_impl_item_fn: ImplItemFn, visit_field: Field, visit_field_value: FieldValue
    );

    fn visit_item_mod(&mut self, child: &syn::ItemMod) {
        self.children.extend((!is_for_tests(&child.attrs)).then(|| child.clone()));
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if !is_for_tests(&item.attrs) {
            self.add_import(Vec::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    /// The path in `pub(super)` uses nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}
}
