import { isPinned } from '../catalog/record.js';
import type { SharedState } from '../catalog/record.js';
import { ignore } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import type { Host } from './host.js';
import type { Session } from './session.js';
import type { ClusterEntry } from '../storage/storage.js';

/**
 * A disk is written through one agent at a time. The catalog names that agent, with a term that rises when it changes.
 * A connection that wrote in an earlier term is closed, so what it still holds cannot land on top of newer writes.
 */
export class Writers {
  readonly sessions = new Set<Session>();
  current: SharedState['writer'] = { host: null, term: -1 };
  private readonly turns = new Semaphore();

  constructor(
    private readonly host: Host,
    private readonly read: () => Promise<ClusterEntry>,
    private readonly onNewTerm: () => void,
  ) {}

  /** The sessions of this host's own clients, without those on which other hosts forward. */
  get clients(): Session[] {
    return [...this.sessions].filter(({ peer }) => peer === undefined);
  }

  /** Whether one of those runs on this host. */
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

  /** Told what the catalog says, whenever it is read. */
  learn(writer: SharedState['writer']): void {
    if (writer.term <= this.current.term) return;
    this.current = writer;
    this.drop((session) => session.term !== undefined);
    this.onNewTerm();
  }

  /** Lets a session write if its agent is the writer as far as this host knows. */
  admit(session: Session): boolean {
    if (this.current.host === (session.peer ?? this.host.id)) session.term = this.current.term;
    return session.term !== undefined;
  }

  /**
   * For a client's first write: makes this agent the writer if it is not, and admits or drops the session. Even the
   * owner asks the catalog, since another agent may have won a term and not yet have said so.
   */
  claim(session: Session): Promise<void> {
    const { id, storage } = this.host;
    return this.turns.take(async () => {
      if (session.term !== undefined || session.isClosed) return;
      const entry = await this.read();
      const { isRemote } = session.connection;
      let last = entry.record.shared.writer.host;
      // Being the writer is not enough: this agent may have become it again for another client that has left.
      const wasWriterThroughout = last === id && entry.record.shared.writer.term === session.termAtArrival;
      // A client that has left may have written through another agent while this one was held up.
      const isStale = async (): Promise<boolean> =>
        (last !== null && !wasWriterThroughout && (await session.connection.mayHaveLeft())) || session.isClosed;
      if (last !== id && !(await isStale())) {
        const { record } = await storage.changeShared(entry, ({ writer, placed, isBalanced }) => {
          last = writer.host;
          return {
            writer: { host: id, term: writer.term + 1 },
            placed: placed && (isBalanced ? isRemote : writer.host === null),
          };
        });
        this.learn(record.shared.writer);
      }
      // A guest on this host takes its disk back from wherever the balancer has put it.
      const { placed, isBalanced } = entry.record.shared;
      if (placed && isBalanced && !isRemote)
        storage.changeShared(entry, (shared) => ({ placed: isPinned(shared) })).catch(ignore);
      if ((await isStale()) || !this.admit(session)) session.drop();
    });
  }
}
