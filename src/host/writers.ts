import type { Catalog, ClusterEntry } from '../catalog/catalog.js';
import { RecordWriter } from '../catalog/record-writer.js';
import { isPinned, type SharedState } from '../catalog/record.js';
import { ignore } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import type { Session } from './session.js';

/**
 * The sessions of one disk on this host, and which of them may write.
 *
 * A guest writes through one host at a time, which need not be the disk's owner. The catalog names that host as the
 * writer, with a writer term that rises when the writer changes, as it does in a live migration. A session that wrote in
 * an earlier term is dropped, so that a request which it still holds cannot land on top of newer writes.
 */
export class Writers {
  readonly sessions = new Set<Session>();
  current: SharedState['writer'] = { host: null, term: -1 };
  private readonly firstWrites = new Semaphore();

  constructor(
    private readonly hostId: string,
    private readonly catalog: Catalog,
    private readonly read: () => Promise<ClusterEntry>,
    private readonly onNewTerm: () => void,
  ) {}

  /** The sessions of this host's own clients, without those on which other hosts forward. */
  get clients(): Session[] {
    return [...this.sessions].filter(({ peer }) => peer === undefined);
  }

  /** Whether one of those clients runs on this machine. */
  get hasLocalClient(): boolean {
    return this.clients.some(({ connection }) => !connection.isRemote);
  }

  get haveWritesUnderWay(): boolean {
    return [...this.sessions].some(({ isClosed, writesUnderWay }) => !isClosed && writesUnderWay > 0);
  }

  add(session: Session): Session {
    this.sessions.add(session);
    session.termAtArrival = this.current.term;
    void session.connection.closed.then(() => this.sessions.delete(session));
    return session;
  }

  drop(which: (session: Session) => boolean): void {
    for (const session of this.sessions) if (which(session)) session.drop();
  }

  /** Takes note of the writer that the catalog names. It is called whenever the disk's record is read. */
  learn(writer: SharedState['writer']): void {
    if (writer.term <= this.current.term) return;
    this.current = writer;
    this.drop((session) => session.term !== undefined);
    this.onNewTerm();
  }

  /** Lets a session write if it comes through the host that is the writer, as far as this host knows. */
  admit(session: Session): boolean {
    if (this.current.host === (session.peer ?? this.hostId)) session.term = this.current.term;
    return session.term !== undefined;
  }

  /**
   * For a client's first write: makes this host the writer if it is not, and then admits or drops the session. Even
   * the owner asks the catalog, because another host may have begun a term and not yet have forwarded anything in it.
   */
  becomeWriter(session: Session): Promise<void> {
    const id = this.hostId;
    return this.firstWrites.take(async () => {
      if (session.term !== undefined || session.isClosed) return;
      const entry = await this.read();
      const record = RecordWriter.withoutEpoch(this.catalog, entry);
      const { isRemote } = session.connection;
      let last = entry.record.shared.writer.host;
      // Being the writer is not enough: the guest may have gone to another host and back since this session began.
      const wasWriterThroughout = last === id && entry.record.shared.writer.term === session.termAtArrival;
      // If this host was held up, its client may have left and written newer data through another host meanwhile.
      const isStale = async (): Promise<boolean> =>
        (last !== null && !wasWriterThroughout && (await session.connection.mayHaveLeft())) || session.isClosed;
      if (last !== id && !(await isStale())) {
        const stored = await record.changeSettings(({ writer, placed, isBalanced }) => {
          last = writer.host;
          return {
            writer: { host: id, term: writer.term + 1 },
            // An operator's placement ends when the guest moves. The balancer's lasts while the client is remote.
            placed: placed && (isBalanced ? isRemote : writer.host === null),
          };
        });
        this.learn(stored.record.shared.writer);
      }
      // A guest on this host takes its disk back from wherever the balancer has put it.
      const { placed, isBalanced } = entry.record.shared;
      if (placed && isBalanced && !isRemote)
        record.changeSettings((shared) => ({ placed: isPinned(shared) })).catch(ignore);
      if ((await isStale()) || !this.admit(session)) session.drop();
    });
  }
}
