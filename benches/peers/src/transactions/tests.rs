//! The turns on a bank in memory, which passes when it is sound and fails with each fault.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Mutex;

use super::*;
use crate::bank::{Account, RecordBody, RecordId, Transfer};
use crate::setup::Setup;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    DropsChanges,
    RefusesAll,
    AllowsOverdrafts,
    AllowsRepeatedIds,
    DropsRecords,
}

#[derive(Default)]
struct MemoryBank {
    fault: Option<Fault>,
    balances: Mutex<Vec<Balance>>,
    records: Mutex<HashMap<RecordId, RecordBody>>,
}

impl MemoryBank {
    fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }
}

impl Bank for MemoryBank {
    fn create(_: &Path, _: &Setup) -> Result<Self> {
        Ok(Self::default())
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        self.balances.lock().unwrap().resize(accounts as usize, balance);
        Ok(())
    }

    fn balance(&self, account: Account) -> Result<Balance> {
        Ok(self.balances.lock().unwrap()[account as usize])
    }

    fn set_balance(&self, account: Account, balance: Balance) -> Result<()> {
        if !self.has(Fault::DropsChanges) {
            self.balances.lock().unwrap()[account as usize] = balance;
        }
        Ok(())
    }

    fn add(&self, account: Account, amount: Balance) -> Result<()> {
        if !self.has(Fault::DropsChanges) {
            self.balances.lock().unwrap()[account as usize] += amount;
        }
        Ok(())
    }

    fn transfer(&self, transfer: Transfer) -> Result<bool> {
        let mut balances = self.balances.lock().unwrap();
        let new = transfer.new_balances(|account| anyhow::Ok(balances[account as usize]))?;
        for (account, balance) in new.into_iter().flatten() {
            if !self.has(Fault::DropsChanges) {
                balances[account as usize] = balance;
            }
        }
        Ok((new.is_some() || self.has(Fault::AllowsOverdrafts)) && !self.has(Fault::RefusesAll))
    }

    async fn transfer_async(&self, transfer: Transfer) -> Result<bool> {
        self.transfer(transfer)
    }

    fn put_records(&self, records: &[Record]) -> Result<()> {
        let kept = records.iter().skip(self.has(Fault::DropsRecords).into());
        self.records.lock().unwrap().extend(kept.map(|record| (record.id, record.body)));
        Ok(())
    }

    fn transfer_many(&self, records: &[Record]) -> Result<usize> {
        let mut accepted = Vec::new();
        for record in records {
            let is_new = !self.holds(record)? || self.has(Fault::AllowsRepeatedIds);
            if is_new && self.transfer(record.transfer)? {
                accepted.push(*record);
            }
        }
        self.put_records(&accepted).map(|()| accepted.len())
    }

    fn holds(&self, record: &Record) -> Result<bool> {
        Ok(self.records.lock().unwrap().get(&record.id) == Some(&record.body))
    }

    fn entries(&self) -> Result<u64> {
        Ok((self.balances.lock().unwrap().len() + self.records.lock().unwrap().len()) as u64)
    }
}

const TIME: Duration = Duration::from_millis(5);
const FUTURES: Turn = Turn::Futures { threads: 2, in_flight: 3, time: TIME };

fn calls(call: Call) -> Turn {
    Turn::Calls { call, threads: 3, time: TIME }
}

fn records(transfers: bool) -> Turn {
    Turn::Records { groups: 2, group_size: 20, transfers }
}

fn run(fault: Option<Fault>, turns: &[Turn]) -> Result<()> {
    let bank = MemoryBank { fault, ..MemoryBank::default() };
    let mut bench = BankBench::new(&bank, 100);
    bench.load()?;
    turns.iter().try_for_each(|&turn| bench.run(turn).map(drop))
}

#[test]
fn a_sound_bank_passes_one_turn_after_another() {
    let transfers = [Spread::ToOne, Spread::Zipfian, Spread::Uniform].map(Call::Transfer);
    let others = [calls(Call::Put), calls(Call::Add), FUTURES, records(false), records(true)];
    run(None, &[&transfers.map(calls)[..], &others].concat()).unwrap();
}

#[test]
fn each_fault_fails_its_turn() {
    let transfer = calls(Call::Transfer(Spread::Uniform));
    for (fault, turn, reason) in [
        (Fault::DropsChanges, calls(Call::Put), "holds"),
        (Fault::DropsChanges, calls(Call::Add), "account 0 holds"),
        (Fault::DropsChanges, transfer, "holds"),
        (Fault::DropsChanges, FUTURES, "holds"),
        (Fault::DropsChanges, records(true), "holds"),
        (Fault::RefusesAll, transfer, REFUSED),
        (Fault::RefusesAll, FUTURES, REFUSED),
        (Fault::RefusesAll, records(true), REFUSED),
        (Fault::AllowsOverdrafts, transfer, "overdraft"),
        (Fault::AllowsRepeatedIds, records(true), "twice"),
        (Fault::DropsRecords, records(false), "record 0 is missing"),
    ] {
        let error = run(Some(fault), &[turn]).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}
