use super::*;

fn new_store(dir: &tempfile::TempDir) -> Store {
    let (dir, max_size) = (dir.path().join("snapshots"), Size::new(300));
    Store { dir, max_size }
}

fn look_up(store: &Store, digit: char) -> Lookup {
    let info = Info {
        pool: "default".into(),
        container: "web".into(),
        image: None,
        created: SystemTime::now(),
        last_used: SystemTime::now(),
        uses: 0,
    };
    let id = digit.to_string().repeat(ID_DIGITS);
    store.look_up(&id, info).unwrap()
}

fn draft(store: &Store, digit: char) -> Draft {
    match look_up(store, digit) {
        Lookup::Missing(draft) => draft,
        _ => panic!("{digit} is not missing"),
    }
}

fn take(store: &Store, digit: char, size: u64) -> io::Result<Snapshot> {
    let mut draft = draft(store, digit);
    let snapshot = draft.reserve(Size::new(size))?;
    draft.commit().map(|()| snapshot)
}

fn digits(store: &Store) -> String {
    String::from_iter(store.list().unwrap().iter().map(|one| &one.id[..1]))
}

#[test]
fn the_least_recently_used_goes_first_and_only_if_that_helps() {
    let dir = tempfile::tempdir().unwrap();
    let store = new_store(&dir);
    let [a, _, _] = ['a', 'b', 'c'].map(|digit| take(&store, digit, 100).unwrap());
    store.count_use(&a).unwrap();
    take(&store, 'd', 100).unwrap();
    assert_eq!(digits(&store), "dac");
    assert!(take(&store, 'e', 301).is_err());
    assert_eq!(digits(&store), "dac");

    let mut pending = draft(&store, 'e');
    pending.reserve(Size::new(200)).unwrap();
    assert!(take(&store, 'f', 101).is_err());
    assert_eq!(digits(&store), "d");
}

#[test]
fn one_process_takes_a_snapshot_and_what_it_abandons_goes() {
    let dir = tempfile::tempdir().unwrap();
    let store = new_store(&dir);
    let first = draft(&store, 'a');
    assert!(matches!(look_up(&store, 'a'), Lookup::Pending));
    drop(first);
    let old = take(&store, 'a', 1).unwrap();
    assert!(matches!(look_up(&store, 'a'), Lookup::Found(_)));

    fs::write(store.dir.join(&old.id).join(INFO), "{").unwrap();
    take(&store, 'a', 1).unwrap();
    store.remove(&old).unwrap();
    fs::create_dir(store.dir.join("b".repeat(ID_DIGITS) + DRAFT)).unwrap();
    fs::write(store.dir.join("not ours"), "").unwrap();
    assert_eq!(digits(&store), "a");
    assert_eq!(fs::read_dir(&store.dir).unwrap().count(), 2);
}

#[test]
fn neither_a_guest_nor_another_user_can_exceed_its_part() {
    let dir = tempfile::tempdir().unwrap();
    let store = new_store(&dir);
    let mut draft = draft(&store, 'a');
    fs::write(draft.reserve(Size::new(1)).unwrap().image, "more").unwrap();
    assert!(draft.commit().is_err());
    assert_eq!(fs::read_dir(&store.dir).unwrap().count(), 0);

    assert_eq!(store.dir.metadata().unwrap().mode() & 0o777, 0o700);
    fs::set_permissions(&store.dir, Permissions::from_mode(0o1777)).unwrap();
    assert!(store.list().is_err());
}
