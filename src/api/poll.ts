/** Puts one question to every host of the cluster, and says which of them gave no answer. */
import { errorMessage } from '../util/errors.js';
import type { ClusterAgent } from '../agent/agent.js';
import type { Ask } from './requests.js';
import type { Unread } from '../storage/unread.js';

export interface Poll<T> {
  readonly answers: T[];
  /** The hosts that gave no answer and are not known to have stopped. */
  readonly silent: Unread[];
}

export async function pollHosts<T>(agent: ClusterAgent, question: (ask: Ask) => Promise<T[]>): Promise<Poll<T>> {
  const { id: ownId, members, roster } = agent.host;
  // A member with no address is `forebay recover`, or an agent that does not serve yet. Neither takes questions.
  const running = members.all().filter(({ id, state, address, left }) => {
    return id === ownId || (address !== '' && (state === 'up' || (state === 'unknown' && !left)));
  });
  const silent: Unread[] = [];
  const asking = running.map(async ({ id, state }) => {
    const passOver = (cause: string): T[] => {
      silent.push({ kind: 'host', name: id, cause });
      return [];
    };
    // Asking these would only add the wait for an answer.
    if (state === 'unknown') return passOver('it is not known whether it runs. Check that host, Redis and the pools.');
    if (id !== ownId && roster.isFresh && !roster.isPresent(id))
      return passOver('it runs, but does not report through Redis. Check its way to Redis.');
    return question(agent.at(id)).catch((error: unknown) => passOver(errorMessage(error)));
  });
  const answers = (await Promise.all(asking)).flat();
  return { answers, silent: silent.filter(({ name }) => !members.isGone(name)) };
}
