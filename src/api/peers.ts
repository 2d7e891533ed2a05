import type { Relay } from '../cluster/calls.js';
import type { Election } from '../cluster/election.js';
import type { Membership } from '../cluster/membership.js';
import type { Unread } from '../storage/unread.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import type { Ask, Request, Result } from './requests.js';

export interface Poll<T> {
  readonly answers: T[];
  /** The hosts that gave no answer and are not known to have stopped. */
  readonly silent: Unread[];
}

/** Sends commands to the agents of the cluster, this one included. */
export class Peers {
  constructor(
    private readonly relay: Relay,
    private readonly election: Pick<Election, 'coordinator' | 'ownTerm'>,
    private readonly membership: Pick<Membership, 'id' | 'members' | 'roster'>,
  ) {}

  /** Asks this host's own agent, which passes the command on if it is for another. */
  get here(): Ask {
    return this.at(this.membership.id);
  }

  at(host: string): Ask {
    return ((request, onProgress) => this.relay.ask(host, request, onProgress ?? ignore)) as Ask;
  }

  /** Calls `here` if this host is the coordinator, and otherwise passes the command to the host that is. */
  async atCoordinator<Asked extends Request>(
    request: Asked,
    here: () => Promise<Result<Asked['command']>>,
    onProgress?: ProgressListener,
  ): Promise<Result<Asked['command']>> {
    const { coordinator, ownTerm } = this.election;
    if (ownTerm !== undefined) return here();
    if (coordinator !== null && coordinator !== this.membership.id) return this.at(coordinator)(request, onProgress);
    throw new ForebayError('the cluster has no coordinator now. Check that Redis is running, and try again.');
  }

  /** Puts one question to every running host, and says which of them gave no answer. */
  async poll<T>(question: (ask: Ask) => Promise<T[]>): Promise<Poll<T>> {
    const { id: ownId, members, roster } = this.membership;
    // A member with no address is `forebay recover`, or an agent that does not serve yet. Neither takes questions.
    const running = members.all().filter(({ id, state, address, left }) => {
      return id === ownId || (address !== '' && (state === 'up' || (state === 'unknown' && !left)));
    });
    const silent: Unread[] = [];
    const asking = running.map(async ({ id, state }) => {
      const noteSilent = (cause: string): T[] => {
        silent.push({ kind: 'host', name: id, cause });
        return [];
      };
      // The next two kinds of host would not answer, so asking them would only add a wait.
      if (state === 'unknown')
        return noteSilent('it is not known whether it runs. Check that host, Redis and the pools.');
      if (id !== ownId && roster.isFresh && !roster.isPresent(id))
        return noteSilent('it runs, but does not report through Redis. Check its connection to Redis.');
      return question(this.at(id)).catch((error: unknown) => noteSilent(errorMessage(error)));
    });
    const answers = (await Promise.all(asking)).flat();
    return { answers, silent: silent.filter(({ name }) => !members.isGone(name)) };
  }
}
