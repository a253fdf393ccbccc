//! The examples of `docs/guide.md`.

#[test]
fn examples() -> crate::Outcome {
    crate::in_empty_directory(|| {
        use pinslot::zerocopy::{FromBytes, Immutable, IntoBytes};
        use pinslot::{CollectionOptions, Config, Engine, Map, Serde, Transaction, Tree, fields};

        // Small and often changed, so a plain struct.
        #[derive(Default, FromBytes, IntoBytes, Immutable)]
        #[zerocopy(crate = "pinslot::zerocopy")] // not needed if you depend on zerocopy yourself
        #[repr(C)]
        struct Wallet {
            cents: u64,
            changes: u64,
        }

        // It has text, and will gain fields, so a serde type.
        #[derive(serde::Serialize, serde::Deserialize)]
        struct Owner {
            email: String,
        }

        let engine = Engine::open("wallet-service", Config::default())?;
        let recorded = CollectionOptions::default().fields(fields!(Wallet { cents, changes }));
        let wallets: Map<u64, Wallet> = engine.collection("wallets", recorded)?;
        let owners: Map<u64, Serde<Owner>> = engine.map("owners")?;
        // By wallet, and then by the number of the change.
        let history: Tree<(u64, u64), i64> = engine.tree("history")?;

        wallets.put(&1, &Wallet { cents: 100, changes: 0 })?;

        type Failure = Box<dyn std::error::Error>; // or any type with From<pinslot::Error>

        let transfer = |tx: &mut Transaction, from: u64, to: u64, cents: u32| -> Result<(), Failure> {
            for (id, change) in [(from, -i64::from(cents)), (to, i64::from(cents))] {
                let mut wallet = tx.get(&wallets, &id)?.unwrap_or_default();
                wallet.cents = wallet.cents.checked_add_signed(change).ok_or("not enough funds")?;
                wallet.changes += 1;
                tx.put(&wallets, &id, &wallet)?;
                tx.put(&history, &(id, wallet.changes), &change)?;
            }
            Ok(())
        };
        engine.transact(|tx| transfer(tx, 1, 2, 30))?;

        let results = engine.transact_many([10, 500, 20], |tx, &cents| transfer(tx, 1, 2, cents));
        assert!(matches!(results[..], [Ok(()), Err(_), Ok(())]));

        let by_email: Map<str, u64> = engine.map("by-email")?;

        let set_email = |id: u64, email: &str| {
            engine.transact(|tx| -> Result<(), Failure> {
                if tx.get(&by_email, email)?.is_some_and(|holder| holder != id) {
                    return Err("that address is taken".into());
                }
                if let Some(before) = tx.get(&owners, &id)? {
                    tx.delete(&by_email, &before.email)?;
                }
                tx.put(&by_email, email, &id)?;
                Ok(tx.put(&owners, &id, &Serde(Owner { email: email.into() }))?)
            })
        };
        set_email(1, "ann@example.com")?;
        assert!(set_email(2, "ann@example.com").is_err());
        assert_eq!(by_email.get("ann@example.com")?, Some(1));

        // The index that the text describes.
        let by_city: Tree<(String, u64), ()> =
            engine.collection("by-city", CollectionOptions::default())?;
        by_city.put_many([(("Bath".into(), 1), ()), (("Bathgate".into(), 2), ())])?;
        assert_eq!(by_city.prefix("Bath").count(), 1);

        // A wallet's history, newest first, two at a time.
        let page = |id: u64, before: u64| -> pinslot::Result<Vec<_>> {
            history.range((id, ..before)).rev().take(2).collect()
        };
        let first = page(1, u64::MAX)?;
        assert_eq!(first, [((1, 3), -20), ((1, 2), -10)]);

        let ((_, last), _) = first[1];
        assert_eq!(page(1, last)?, [((1, 1), -30)]);

        // The scans of the table.
        let (id, snapshot) = (1, engine.snapshot()?);
        assert_eq!(history.prefix(&id).count(), 3);
        assert_eq!(history.range((id, last + 1..)).count(), 1);
        assert_eq!(history.range((2..20,)).count(), 3);
        assert_eq!(snapshot.range(&history, ..).count(), 6);

        use std::time::Duration;

        let sessions: Map<u128, u64> =
            engine.collection("sessions", CollectionOptions::default().expiring())?;
        let token = 0x5eed;
        sessions.put_for(&token, &1, Duration::from_secs(900))?;
        sessions.set_time_left(&token, Duration::from_secs(3600))?; // the user is still there
        assert!(sessions.time_left(&token)?.is_some());

        history.delete_range((1, ..3))?; // wallet 1's first two changes
        sessions.delete_many([0x5eed, 0xfeed])?;
        sessions.clear()?; // everyone is signed out
        assert_eq!((history.prefix(&1).count(), sessions.len()), (1, 0));

        #[derive(serde::Serialize, serde::Deserialize)]
        struct Customer { // was Owner
            email: String,
            phone: Option<String>, // new
        }

        let as_recorded = CollectionOptions::default().value_type("Owner");
        let customers: Map<u64, Serde<Customer>> =
            engine.collection("owners", as_recorded)?;
        assert_eq!(customers.get(&1)?.unwrap().phone, None);

        let clock = pinslot::ManualClock::new();
        let scratch = Engine::temporary(Config::default().clock(&clock))?;
        let sessions: Map<u128, u64> =
            scratch.collection("sessions", CollectionOptions::default().expiring())?;

        sessions.put_for(&token, &1, Duration::from_secs(900))?;
        clock.advance(Duration::from_secs(900));
        assert_eq!(sessions.get(&token)?, None);

        use futures::TryStreamExt;

        futures::executor::block_on(async {
            engine.transact_async(|tx| transfer(tx, 2, 1, 5)).await?;

            let mut statement = history.prefix(&1).into_stream();
            while let Some(((_, number), change)) = statement.try_next().await? {
                println!("{number}: {change:+}");
            }
            engine.close_async().await?;
            Ok::<_, Failure>(())
        })?;
        Ok(())
    })
}
