//! A hook on an owner's collection, which has to hear of each entry that goes, once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::client::RawCollection;
use crate::client::hook::{HookCall, Installed};
use crate::simulation::machine::Machine;
use crate::{Bytes, Result};

pub struct Mirror {
    raw: RawCollection,
    hook: Installed,
    calls: Rc<RefCell<Vec<HookCall>>>,
}

impl Mirror {
    pub fn install(machine: &mut Machine, raw: RawCollection) -> Result<Self> {
        let (installing, runner) = raw.new_hook(true)?;
        let calls = Rc::new(RefCell::new(Vec::new()));
        let heard = Rc::clone(&calls);
        machine.spawn(runner.run(async move |call| {
            heard.borrow_mut().push(call);
            Ok(())
        }));
        Ok(Self { raw, hook: machine.block_on(installing.finish())?, calls })
    }

    /// The keys and values that it has been left with, unless it has missed a change and says so.
    pub async fn contents(self) -> Option<BTreeMap<Vec<u8>, Vec<u8>>> {
        self.hook.wait().await.ok().filter(|()| !self.raw.entry.is_dropped())?;
        let mut held = BTreeMap::<_, Bytes>::new();
        for HookCall { key, old, new } in self.calls.take() {
            let before = match new {
                Some(new) => held.insert(key.to_vec(), new),
                None => held.remove(&key[..]),
            };
            assert!(before == old, "a hook's old value for {key:?} is not the last that it heard");
        }
        Some(
            held.into_iter()
                .map(|(key, value)| (key, self.raw.entry.own_bytes(&value).into()))
                .collect(),
        )
    }
}
