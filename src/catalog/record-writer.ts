/**
 * The only code that changes a disk's record. Every change is a compare-and-swap on the record's version.
 *
 * An owner has one `RecordWriter` for as long as it owns the disk. That holds the owner's epoch and stores nothing once the
 * epoch has risen. A later owner has to raise the epoch first, so it sees everything that the earlier one has stored.
 * A few changes need no ownership, such as naming the host that the guest writes through. They use `withoutEpoch`.
 */
import { isDeepStrictEqual } from 'node:util';
import { ForebayError, UsageError } from '../util/errors.js';
import { causeOf, retryBriefly, unchanged, UnfinishedError } from '../util/outcome.js';
import { CatalogConflictError, type Catalog, type CatalogEntry, type ClusterEntry } from './catalog.js';
import type { DiskRecord, Owner, SharedState } from './record.js';
import { withoutLog } from './snapshots.js';

interface WriteOptions {
  /**
   * A write that reports a failure may have landed all the same. With this option the record is then read back, so that
   * any failure but an `UnfinishedError` means that the change was not stored.
   */
  readonly readBack?: boolean;
}

type Fields = Partial<DiskRecord>;

export class RecordWriter<Entry extends CatalogEntry = CatalogEntry> {
  /** The newest entry that this writer has stored or read. Its next change starts from there. */
  private latest: Entry;
  private hasResigned = false;

  private constructor(
    private readonly catalog: Catalog,
    /** The entry that this writer began with. After `claim`, it is the one in which the epoch was won. */
    readonly first: Entry,
    private readonly holdsEpoch: boolean,
    private readonly label = first.name,
  ) {
    this.latest = first;
  }

  /** Wins the next epoch of a cluster's disk. It fails if the record has changed since the caller judged its owner. */
  static async claim<Entry extends CatalogEntry>(
    catalog: Catalog,
    judged: Entry,
    owner: Owner | null,
  ): Promise<RecordWriter<Entry>> {
    const claimed = await catalog.update(judged, claimedBy(owner, judged.record));
    return new RecordWriter(catalog, claimed as Entry, true);
  }

  /**
   * For the holder of a standalone disk's lock, which needs no claim. An entry of version 0 stands for a new disk.
   * @param label the disk's name in messages
   */
  static underLock<Entry extends CatalogEntry>(catalog: Catalog, entry: Entry, label?: string): RecordWriter<Entry> {
    return new RecordWriter(catalog, entry, true, label);
  }

  /** For the changes that any host may make to a cluster's disk. It refuses only a disk that has been removed. */
  static withoutEpoch<Entry extends CatalogEntry>(catalog: Catalog, entry: Entry): RecordWriter<Entry> {
    return new RecordWriter(catalog, entry, false);
  }

  /**
   * Adds a disk to the catalog.
   * @param last what the catalog has under the name: the record of a removed disk, or nothing
   */
  static create(
    catalog: Catalog,
    { name, record }: Pick<CatalogEntry, 'name' | 'record'>,
    last: CatalogEntry | undefined,
    { readBack }: WriteOptions = {},
  ): Promise<CatalogEntry> {
    const storing = catalog.update({ name, version: last?.version ?? 0 }, record);
    return readBack ? orReadBack(catalog, name, storing, ({ id }) => id === record.id) : storing;
  }

  /**
   * Stores the latest record once more, unchanged, whoever owns the disk. A version that was only read may not be durable
   * yet, because its writer may have died before the sync. The version that this stores is durable.
   */
  static storeAgain(catalog: Catalog, entry: CatalogEntry): Promise<CatalogEntry> {
    return swap(catalog, entry, ({ record }) => record);
  }

  get name(): string {
    return this.first.name;
  }

  /** Only this writer's own change can raise it, as when a standalone disk begins an epoch. `learn` ignores any other. */
  get epoch(): number {
    return this.latest.record.epoch;
  }

  /** Takes note of an entry that was read elsewhere. Returns false, and ignores it, if the writer may not change it. */
  learn(entry: CatalogEntry | undefined): entry is Entry {
    if (!entry || !this.mayChange(entry.record)) return false;
    this.note(entry);
    return true;
  }

  /** Reads the record, and fails as a change would if the disk has been taken over or removed. */
  async read(): Promise<Entry> {
    return this.accept(await this.catalog.read(this.name));
  }

  /**
   * Changes some of the record's fields. Whenever another process was quicker, `fields` is applied again to its record.
   * An owner gets a `CatalogConflictError` once the disk has been taken over.
   */
  async change(fields: Fields | ((record: Entry['record']) => Fields)): Promise<Entry> {
    const stored = await swap(this.catalog, this.latest, (entry) => {
      this.refuseIfResigned();
      const { record } = this.accept(entry);
      return { ...record, ...(typeof fields === 'function' ? fields(record) : fields) };
    });
    return this.note(stored);
  }

  /** Like `change`, for the settings of a cluster's disk. `decide` may refuse, with a `UsageError`. */
  async changeSettings(
    this: RecordWriter<ClusterEntry>,
    decide: (shared: SharedState, record: DiskRecord) => Partial<SharedState>,
    { readBack }: WriteOptions = {},
  ): Promise<ClusterEntry> {
    let wanted: Partial<SharedState> = {};
    const storing = this.change((record) => {
      wanted = decide(record.shared, record);
      return { shared: { ...record.shared, ...wanted } };
    });
    if (!readBack) return storing;
    const hasLanded = ({ id, shared }: DiskRecord): boolean =>
      id === this.first.record.id &&
      shared?.removed === false &&
      Object.keys(wanted).length > 0 &&
      Object.entries(wanted).every(([key, value]) => isDeepStrictEqual(shared[key as keyof SharedState], value));
    const stored = await orReadBack(this.catalog, this.name, storing, hasLanded, () => this.refuseIfResigned());
    return this.mayChange(stored.record) ? this.note(stored) : (stored as ClusterEntry);
  }

  /** For a change that was decided on the whole of `latest`: it fails if the record has changed in any way since. */
  async changeIfLatest(fields: Fields): Promise<Entry> {
    this.refuseIfResigned();
    return this.note(await this.catalog.update(this.latest, { ...this.latest.record, ...fields }));
  }

  /** Marks a cluster's disk as removed, unless its record has changed since `latest`. */
  async remove(
    this: RecordWriter<ClusterEntry>,
    settings: Partial<SharedState>,
    { readBack }: WriteOptions = {},
  ): Promise<void> {
    const { id, shared } = this.latest.record;
    const storing = this.changeIfLatest({ owner: null, shared: { ...shared, ...settings, removed: true } });
    const hasLanded = (found: DiskRecord): boolean => found.id === id && found.shared?.removed === true;
    await (readBack ? orReadBack(this.catalog, this.name, storing, hasLanded) : storing);
  }

  /** For a disk that a bug has halted. From now on this writer starts no write, and fails as after a takeover. */
  resign(): void {
    this.hasResigned = true;
  }

  private refuseIfResigned(): void {
    if (this.hasResigned) throw new CatalogConflictError(`disk ${this.label} was stopped on this host`);
  }

  private mayChange({ id, epoch, shared }: DiskRecord): boolean {
    return id === this.first.record.id && !shared?.removed && (!this.holdsEpoch || epoch === this.epoch);
  }

  private accept(entry: CatalogEntry | undefined): Entry {
    if (this.learn(entry)) return entry;
    throw this.holdsEpoch
      ? new CatalogConflictError(`disk ${this.label} was taken over by another host`)
      : new ForebayError(`disk ${this.label} was removed.`);
  }

  /** Changes run side by side, so an older version may be reported after a newer one. */
  private note(entry: CatalogEntry): Entry {
    if (entry.version > this.latest.version) this.latest = entry as Entry;
    return entry as Entry;
  }
}

/** Stores the version after `known`, and decides again on the latest entry whenever another process was quicker. */
async function swap(
  catalog: Catalog,
  known: CatalogEntry,
  decide: (entry: CatalogEntry) => DiskRecord,
): Promise<CatalogEntry> {
  const record = decide(known);
  try {
    return await catalog.update(known, record);
  } catch (error) {
    const latest = error instanceof CatalogConflictError && (await catalog.read(known.name));
    if (!latest || latest.version === known.version) throw error;
    return swap(catalog, latest, decide);
  }
}

/** If `storing` fails, finds out whether its change has landed, and then makes that durable by storing the record again. */
async function orReadBack(
  catalog: Catalog,
  name: string,
  storing: Promise<CatalogEntry>,
  hasLanded: (record: DiskRecord) => boolean,
  beforeWrite?: () => void,
): Promise<CatalogEntry> {
  try {
    return await storing;
  } catch (error) {
    if (error instanceof CatalogConflictError || error instanceof UsageError) throw error;
    const readBack = async (): Promise<CatalogEntry | undefined> => {
      const found = await catalog.read(name);
      if (!found || !hasLanded(found.record)) return undefined;
      return swap(catalog, found, ({ record }) => {
        beforeWrite?.();
        return record;
      });
    };
    const landed = await retryBriefly(catalog.env.clock, readBack).catch(() => {
      throw new UnfinishedError(
        `cannot write to the catalog: ${causeOf(error)} The change to disk ${name} may or may not have been stored. ` +
          'Once the catalog works, see forebay disk list.',
      );
    });
    if (landed) return landed;
    throw unchanged(error);
  }
}

/** The record with its epoch raised. An owner that has not closed its epoch is listed as one that may still write. */
function claimedBy(owner: Owner | null, record: DiskRecord): DiskRecord {
  const last = record.epochs.some((epoch) => !epoch.end) ? record.owner : null;
  const history = record.shared?.history;
  const shared = record.shared && {
    ...record.shared,
    // A log in a local pool is lost with its owner, and so is every snapshot that has not been destaged from it.
    ...(history && record.epochs.some((epoch) => epoch.isLocal) && { history: withoutLog(history, () => true) }),
    unfenced: [...record.shared.unfenced.filter(({ host }) => host !== last?.host), ...(last ? [last] : [])].filter(
      ({ host }) => host !== owner?.host,
    ),
  };
  return { ...record, owner, epoch: record.epoch + 1, shared };
}
