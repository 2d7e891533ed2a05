import type { SharedState } from '../catalog/record.js';
import { Turns } from '../io/parallel.js';
import type { Host } from './host.js';
import type { Session } from './session.js';

/**
 * A disk is written through one agent at a time. The catalog names that agent, with a term that rises when it changes.
 * A connection that wrote in an earlier term is closed, so what it still holds cannot land on top of newer writes.
 */
export class Writers {
  readonly sessions = new Set<Session>();
  current: SharedState['writer'] = { host: null, term: -1 };
  private readonly turns = new Turns();

  constructor(
    private readonly host: Host,
    private readonly disk: string,
    private readonly onNewTerm: () => void,
  ) {}

  add(session: Session): Session {
    this.sessions.add(session);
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

  /** For a client's first write: makes this agent the writer if it is not, and admits or drops the session. */
  claim(session: Session): Promise<void> {
    const { id, storage } = this.host;
    // A client that has hung up may have moved on while this agent was held up.
    const isThere = (): boolean => !session.isClosed && !session.connection.hasHungUp;
    return this.turns.take(async () => {
      if (session.term !== undefined || session.isClosed) return;
      let entry = await storage.readDisk(this.disk);
      if (entry.record.shared.writer.host !== id && isThere()) {
        entry = await storage.changeShared(entry, ({ writer, placed }) => ({
          writer: { host: id, term: writer.term + 1 },
          placed: placed && writer.host === null,
        }));
      }
      this.learn(entry.record.shared.writer);
      if (!isThere() || !this.admit(session)) session.drop();
    });
  }
}
