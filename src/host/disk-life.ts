/**
 * The life of one disk on one host, as a state machine. `step` only decides. `HostDisk` carries out the effects that it
 * returns, and feeds their results back as events. Guests' requests never pass through here.
 *
 *     idle -> resolving -> connecting -> forwarding -> idle
 *                      \-> opening -> owning -> handing-over -> closing -> idle
 *
 * Each effect that takes time has an id, which its result repeats. So a result that comes after the disk has moved on,
 * such as the end of a link that was given up long ago, is recognised and changes nothing.
 */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { OwnedDisk } from '../engine/control.js';
import type { ForwardedDevice } from '../nbd/forwarded-device.js';
import { assert } from '../util/errors.js';
import type { Opening } from './opening-queue.js';

/** Whoever waits for a change. `step` only passes a caller along, as it does disks, links and errors. */
export interface Caller {
  resolve(): void;
  reject(error: unknown): void;
}

/** Asks for one attempt to open the disk or to connect to its owner. */
export interface FindRoute {
  readonly kind: 'find-route';
  readonly caller: Caller;
  readonly opening: Opening;
  /** The disk's entry, if the caller has just read it. */
  readonly known?: ClusterEntry;
}

/** Asks the owner to close the disk and to leave it to the host `to`, or to nobody. */
export interface Release {
  readonly kind: 'release';
  readonly caller: Caller;
  readonly to: string | null;
  /** Runs while the disk is still served. If it fails, the disk stays. */
  readonly prepare: (disk: OwnedDisk) => Promise<void>;
}

/** Changes are made one at a time, in the order in which they were asked for. `settle` only waits for its turn. */
export type Change = FindRoute | Release | { readonly kind: 'settle'; readonly caller: Caller };

/** Why an open disk can be served no longer: another host has taken it, or a bug has halted it. */
export type Loss = 'fenced' | 'bug';

/** `id` is that of the effect whose result is awaited, and `openId` that of the effect which opened the disk. */
export type Phase =
  | { readonly kind: 'idle' }
  | { readonly kind: 'resolving'; readonly id: number; readonly change: FindRoute }
  | { readonly kind: 'connecting'; readonly id: number; readonly change: FindRoute; readonly isUnwanted?: true }
  | { readonly kind: 'forwarding'; readonly owner: string; readonly link: ForwardedDevice }
  | { readonly kind: 'opening'; readonly id: number; readonly change: FindRoute; readonly loss?: Loss }
  | { readonly kind: 'owning'; readonly openId: number; readonly disk: OwnedDisk }
  | {
      readonly kind: 'handing-over';
      readonly openId: number;
      readonly disk: OwnedDisk;
      readonly id: number;
      readonly change: Release;
    }
  | {
      readonly kind: 'closing';
      readonly ids: readonly number[];
      readonly change?: Release;
      readonly loss?: Loss;
      readonly error?: unknown;
    }
  | { readonly kind: 'stopped' };

export interface State {
  readonly phase: Phase;
  /** The changes that wait for their turn. */
  readonly queue: readonly Change[];
  /** The agent is stopping, so this host neither opens the disk nor connects to its owner again. */
  readonly isStopping: boolean;
  readonly nextId: number;
}

export type Event =
  | Change
  | { readonly kind: 'stop' }
  /** The writer term has risen: the guest now writes through a different host, which may be this one. */
  | { readonly kind: 'writer-changed' }
  /** The link has closed, has been silent for too long, or has no client left. */
  | { readonly kind: 'link-ended'; readonly link: ForwardedDevice }
  | { readonly kind: 'lost'; readonly openId: number; readonly loss: Loss }
  | Result;

export type Result =
  /** `owner` is left out if no other living host owns the disk. `isDemanded`: a client or a command waits for it. */
  | {
      readonly kind: 'resolved';
      readonly id: number;
      readonly entry: ClusterEntry;
      readonly owner?: string;
      readonly isDemanded: boolean;
    }
  | { readonly kind: 'connected'; readonly id: number; readonly owner: string; readonly link: ForwardedDevice }
  | { readonly kind: 'opened'; readonly id: number; readonly disk: OwnedDisk }
  /** The result of `prepare-handover` and of `close-disk`. */
  | { readonly kind: 'done'; readonly id: number }
  | { readonly kind: 'failed'; readonly id: number; readonly error: unknown };

/** The effects that take time. Each ends in exactly one `Result`. */
export type SlowEffect =
  | { readonly kind: 'resolve'; readonly id: number; readonly change: FindRoute }
  | { readonly kind: 'connect'; readonly id: number; readonly change: FindRoute; readonly owner: string }
  | { readonly kind: 'open-disk'; readonly id: number; readonly change: FindRoute; readonly entry: ClusterEntry }
  | { readonly kind: 'prepare-handover'; readonly id: number; readonly change: Release; readonly disk: OwnedDisk }
  | {
      readonly kind: 'close-disk';
      readonly id: number;
      readonly disk: OwnedDisk;
      readonly to: string | null;
      readonly loss?: Loss;
    };

export type Effect =
  | SlowEffect
  | { readonly kind: 'close-link'; readonly link: ForwardedDevice }
  /** `peers` are the hosts that forward to this one. `all` adds this host's own clients. */
  | { readonly kind: 'drop-clients'; readonly which: 'all' | 'peers' }
  | { readonly kind: 'answer'; readonly change: Change; readonly error?: unknown }
  | { readonly kind: 'refuse'; readonly change: Change; readonly reason: 'stopping' | 'not-owner' };

/** The next phase, and the effects that lead to it. An effect that takes time gets the state's `nextId`. */
type Move = readonly [Phase, ...Effect[]];

const IDLE: Phase = { kind: 'idle' };

export const INITIAL_STATE: State = { phase: IDLE, queue: [], isStopping: false, nextId: 1 };

export function step(before: State, event: Event): { state: State; effects: Effect[] } {
  const effects: Effect[] = [];
  let state = before;
  const make = ([phase, ...added]: Move): void => {
    effects.push(...added);
    const isStopped = phase.kind === 'idle' && state.isStopping;
    const nextId = state.nextId + Number(added.some((effect) => 'id' in effect));
    state = { ...state, phase: isStopped ? { kind: 'stopped' } : phase, nextId };
  };
  if (event.kind === 'stop') state = { ...state, isStopping: true };
  if ('caller' in event) state = { ...state, queue: [...state.queue, event] };
  else make(react(state, event));
  // A disk may have been lost because its storage hangs, and then its closing hangs too. So that closing counts as no
  // change, and the next change can find the clients a new route meanwhile.
  while (!('change' in state.phase) && state.queue.length > 0) {
    const [change, ...queue] = state.queue;
    state = { ...state, queue };
    make(begin(state, change!));
  }
  return { state, effects };
}

function begin({ phase, isStopping, nextId: id }: State, change: Change): Move {
  switch (change.kind) {
    case 'settle':
      return [phase, { kind: 'answer', change }];
    case 'find-route':
      if (phase.kind === 'owning' || phase.kind === 'forwarding') return [phase, { kind: 'answer', change }];
      if (isStopping) return [phase, { kind: 'refuse', change, reason: 'stopping' }];
      return [
        { kind: 'resolving', id, change },
        { kind: 'resolve', id, change },
      ];
    case 'release':
      if (phase.kind !== 'owning') return [phase, { kind: 'refuse', change, reason: 'not-owner' }];
      return [
        { ...phase, kind: 'handing-over', id, change },
        { kind: 'prepare-handover', id, change, disk: phase.disk },
      ];
  }
}

function react(state: State, event: Exclude<Event, Change>): Move {
  const { phase } = state;
  switch (event.kind) {
    // A link belongs to one term of the writer, so it ends with that term.
    case 'writer-changed':
    case 'stop':
      if (phase.kind === 'connecting') return [{ ...phase, isUnwanted: true }];
      return phase.kind === 'forwarding' ? [IDLE, { kind: 'close-link', link: phase.link }] : [phase];
    case 'link-ended':
      if (phase.kind !== 'forwarding' || phase.link !== event.link) return [phase];
      return [IDLE, { kind: 'close-link', link: phase.link }];
    case 'lost':
      return noteLoss(state, event.openId, event.loss);
    default:
      if (phase.kind === 'closing' && phase.ids.includes(event.id)) return goOnClosing(phase, event);
      if ('id' in phase && phase.id === event.id) return goOn(state, phase, event);
      assert(event.kind === 'done' || event.kind === 'failed', 'only the closing of a lost disk ends unawaited');
      return [phase];
  }
}

/** Takes the result that the phase was waiting for. */
function goOn({ isStopping, nextId: id }: State, phase: Extract<Phase, { id: number }>, result: Result): Move {
  const answer: Effect = { kind: 'answer', change: phase.change };
  if (result.kind === 'failed') {
    const back: Phase =
      phase.kind === 'handing-over' ? { kind: 'owning', openId: phase.openId, disk: phase.disk } : IDLE;
    return [back, { ...answer, error: result.error }];
  }
  switch (phase.kind) {
    case 'resolving': {
      assert(result.kind === 'resolved', "the result fits the disk's phase");
      const { change } = phase;
      const { entry, owner, isDemanded } = result;
      if (isStopping) return [IDLE, { kind: 'refuse', change, reason: 'stopping' }];
      if (owner === undefined)
        return [
          { kind: 'opening', id, change },
          { kind: 'open-disk', id, change, entry },
        ];
      if (!isDemanded) return [IDLE, answer];
      return [
        { kind: 'connecting', id, change },
        { kind: 'connect', id, change, owner },
      ];
    }
    case 'connecting':
      assert(result.kind === 'connected', "the result fits the disk's phase");
      if (phase.isUnwanted) return [IDLE, { kind: 'close-link', link: result.link }, answer];
      return [{ kind: 'forwarding', owner: result.owner, link: result.link }, answer];
    case 'opening':
      assert(result.kind === 'opened', "the result fits the disk's phase");
      if (phase.loss) return [{ kind: 'closing', ids: [id] }, ...giveUp(id, result.disk, phase.loss), answer];
      return [{ kind: 'owning', openId: phase.id, disk: result.disk }, answer];
    case 'handing-over':
      // This host's own clients stay connected. Their requests wait, and then go to the next owner.
      return [
        { kind: 'closing', ids: [id], change: phase.change },
        { kind: 'drop-clients', which: 'peers' },
        { kind: 'close-disk', id, disk: phase.disk, to: phase.change.to },
      ];
  }
}

function noteLoss({ phase, nextId: id }: State, openId: number, loss: Loss): Move {
  if (phase.kind === 'opening' && phase.id === openId) return [{ ...phase, loss: phase.loss ?? loss }];
  if (!('openId' in phase) || phase.openId !== openId) return [phase];
  // The caller of a handover is answered only when its preparation has ended, since that may still change the catalog.
  const closing: Phase =
    phase.kind === 'owning'
      ? { kind: 'closing', ids: [id] }
      : { kind: 'closing', ids: [phase.id, id], change: phase.change, loss };
  return [closing, ...giveUp(id, phase.disk, loss)];
}

/**
 * After a takeover the guest may have gone on through another host, so a request that still waits here must never be
 * sent again: all clients are dropped. After a bug this host opens the disk anew, and its own clients wait for that.
 */
function giveUp(id: number, disk: OwnedDisk, loss: Loss): Effect[] {
  return [
    { kind: 'drop-clients', which: loss === 'fenced' ? 'all' : 'peers' },
    { kind: 'close-disk', id, disk, to: null, loss },
  ];
}

function goOnClosing(phase: Extract<Phase, { kind: 'closing' }>, result: Result): Move {
  const ids = phase.ids.filter((id) => id !== result.id);
  const error = phase.error ?? (result.kind === 'failed' ? result.error : undefined);
  const failure = error === undefined ? {} : { error };
  if (ids.length > 0) return [{ ...phase, ids, ...failure }];
  const { change, loss } = phase;
  if (!change) return [IDLE];
  // A disk that a bug has halted stores nothing more, so it has not been left to the next host.
  if (loss === 'bug' && error === undefined) return [IDLE, { kind: 'refuse', change, reason: 'not-owner' }];
  return [IDLE, { kind: 'answer', change, ...failure }];
}
