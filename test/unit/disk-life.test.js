import { expect } from 'chai';
import { INITIAL_STATE, step } from '../../src/host/disk-life.js';

const findRoute = { kind: 'find-route', caller: 'client' };
const release = (to) => ({ kind: 'release', caller: 'command', to });
const unowned = (id) => ({ kind: 'resolved', id, isDemanded: true });
const ownedBy = (owner, id, isDemanded = true) => ({ kind: 'resolved', id, owner, isDemanded });

/** An effect in a few words, such as "close-disk#4 to b" or "answer client: EIO". */
function spell({ kind, id, change, which, link, owner, to, error, reason }) {
  if (kind === 'answer' || kind === 'refuse')
    return [`${kind} ${change.caller}`, error ?? reason].join(': ').replace(/: $/, '');
  return [kind + (id ? `#${id}` : ''), which, link, owner, to && `to ${to}`].filter(Boolean).join(' ');
}

/** Each line is an event, then the phase that it leads to, then its effects. */
function play(...lines) {
  let state = INITIAL_STATE;
  for (const [event, ...expected] of lines) {
    const next = step(state, event);
    expect([next.state.phase.kind, ...next.effects.map(spell)], JSON.stringify(event)).to.deep.equal(expected);
    state = next.state;
  }
}

const OPENING = [
  [findRoute, 'resolving', 'resolve#1'],
  [unowned(1), 'opening', 'open-disk#2'],
];
const OWNING = [...OPENING, [{ kind: 'opened', id: 2, disk: 'vm1' }, 'owning', 'answer client']];
const CONNECTING = [
  [findRoute, 'resolving', 'resolve#1'],
  [ownedBy('b', 1), 'connecting', 'connect#2 b'],
];
const connected = (id, link) => ({ kind: 'connected', id, owner: 'b', link });
const FORWARDING = [...CONNECTING, [connected(2, 'first'), 'forwarding', 'answer client']];
const fenced = { kind: 'lost', openId: 2, loss: 'fenced' };

describe("a disk's life on one host", () => {
  it('hands an open disk over, and then forwards for the client that waited', () =>
    play(
      ...OWNING,
      [release('b'), 'handing-over', 'prepare-handover#3'],
      [{ kind: 'done', id: 3 }, 'closing', 'drop-clients peers', 'close-disk#4 to b'],
      [findRoute, 'closing'],
      [{ kind: 'done', id: 4 }, 'resolving', 'answer command', 'resolve#5'],
      [ownedBy('b', 5), 'connecting', 'connect#6 b'],
      [connected(6, 'link'), 'forwarding', 'answer client'],
    ));

  it('keeps the disk when a handover is refused', () =>
    play(
      ...OWNING,
      [release('b'), 'handing-over', 'prepare-handover#3'],
      [{ kind: 'failed', id: 3, error: 'in use' }, 'owning', 'answer command: in use'],
    ));

  it('takes the disk over when the link to a failed owner ends', () =>
    play(
      ...FORWARDING,
      [{ kind: 'link-ended', link: 'first' }, 'idle', 'close-link first'],
      [findRoute, 'resolving', 'resolve#3'],
      [unowned(3), 'opening', 'open-disk#4'],
      [{ kind: 'opened', id: 4, disk: 'vm1' }, 'owning', 'answer client'],
    ));

  it('drops all clients when it is fenced, and finds the new owner without waiting for the disk to close', () =>
    play(
      ...OWNING,
      [fenced, 'closing', 'drop-clients all', 'close-disk#3'],
      [findRoute, 'resolving', 'resolve#4'],
      [{ kind: 'done', id: 3 }, 'resolving'],
      [ownedBy('b', 4), 'connecting', 'connect#5 b'],
    ));

  it('never serves a disk that was fenced while it was being opened', () =>
    play(
      ...OPENING,
      [fenced, 'opening'],
      [{ kind: 'opened', id: 2, disk: 'vm1' }, 'closing', 'drop-clients all', 'close-disk#3', 'answer client'],
    ));

  it('answers a handover that was fenced only when its preparation has ended', () =>
    play(
      ...OWNING,
      [release('b'), 'handing-over', 'prepare-handover#3'],
      [fenced, 'closing', 'drop-clients all', 'close-disk#4'],
      [{ kind: 'done', id: 4 }, 'closing'],
      [{ kind: 'failed', id: 3, error: 'replaced' }, 'idle', 'answer command: replaced'],
    ));

  it('refuses a handover that a bug has cut short, once its effects have ended', () => {
    const halted = [
      ...OWNING,
      [release('b'), 'handing-over', 'prepare-handover#3'],
      [{ kind: 'lost', openId: 2, loss: 'bug' }, 'closing', 'drop-clients peers', 'close-disk#4'],
      [{ kind: 'done', id: 4 }, 'closing'],
    ];
    play(...halted, [{ kind: 'done', id: 3 }, 'idle', 'refuse command: not-owner']);
    play(...halted, [{ kind: 'failed', id: 3, error: 'in use' }, 'idle', 'answer command: in use']);
  });

  it('keeps its own clients after a bug, and is not disturbed by the fencing of the epoch before', () =>
    play(
      ...OWNING,
      [{ kind: 'lost', openId: 2, loss: 'bug' }, 'closing', 'drop-clients peers', 'close-disk#3'],
      [findRoute, 'resolving', 'resolve#4'],
      [unowned(4), 'opening', 'open-disk#5'],
      [{ kind: 'opened', id: 5, disk: 'vm1' }, 'owning', 'answer client'],
      [fenced, 'owning'],
    ));

  it('does not use a link that was made for an earlier writer, and ignores its end', () =>
    play(
      ...CONNECTING,
      [{ kind: 'writer-changed' }, 'connecting'],
      [connected(2, 'first'), 'idle', 'close-link first', 'answer client'],
      [findRoute, 'resolving', 'resolve#3'],
      [ownedBy('b', 3), 'connecting', 'connect#4 b'],
      [connected(4, 'second'), 'forwarding', 'answer client'],
      [{ kind: 'link-ended', link: 'first' }, 'forwarding'],
    ));

  it('makes no link that nobody waits for', () =>
    play([findRoute, 'resolving', 'resolve#1'], [ownedBy('b', 1, false), 'idle', 'answer client']));

  it('refuses to release a disk that it does not own', () =>
    play(...FORWARDING, [release(null), 'forwarding', 'refuse command: not-owner']));

  it('serves an open disk until it is handed over, and opens nothing once the agent is stopping', () =>
    play(
      ...OWNING,
      [{ kind: 'stop' }, 'owning'],
      [release('b'), 'handing-over', 'prepare-handover#3'],
      [{ kind: 'done', id: 3 }, 'closing', 'drop-clients peers', 'close-disk#4 to b'],
      [{ kind: 'done', id: 4 }, 'stopped', 'answer command'],
      [findRoute, 'stopped', 'refuse client: stopping'],
    ));

  it('keeps its invariants in every order of events', () => {
    const seen = explore(3);
    expect([...seen.phases]).to.have.members(
      'idle resolving connecting forwarding opening owning handing-over closing stopped'.split(' '),
    );
    expect(seen.worlds).to.be.above(1000);
  });
});

/**
 * Visits every world that can be reached with this many changes. A world is the machine's state and what its effects
 * have done outside: which effects run, which disks and links are open, and who waits for an answer.
 */
function explore(mostChanges) {
  const start = { state: INITIAL_STATE, running: [], disks: [], links: [], opens: [], lost: [], callers: [], asked: 0 };
  const seen = new Set();
  const phases = new Set();
  for (const stack = [[start, []]]; stack.length > 0;) {
    const [world, history] = stack.pop();
    for (const event of possibleEvents(world, mostChanges)) {
      let next;
      try {
        next = apply(world, event);
      } catch (error) {
        error.message += ` after ${JSON.stringify([...history, event])}`;
        throw error;
      }
      const key = JSON.stringify(next);
      if (!seen.has(key)) stack.push([next, [...history, event]]);
      seen.add(key);
      phases.add(next.state.phase.kind);
    }
  }
  return { phases, worlds: seen.size };
}

function* possibleEvents({ running, opens, asked, state }, mostChanges) {
  if (asked < mostChanges)
    for (const kind of ['find-route', 'release', 'settle']) yield { kind, caller: asked, to: 'b' };
  yield* [{ kind: 'stop' }, { kind: 'writer-changed' }];
  for (let id = 1; id < state.nextId; id++) yield { kind: 'link-ended', link: id };
  for (const openId of opens) for (const loss of ['fenced', 'bug']) yield { kind: 'lost', openId, loss };
  for (const { kind, id } of running) {
    yield { kind: 'failed', id, error: 'EIO' };
    if (kind === 'resolve') yield* [unowned(id), ownedBy('b', id), ownedBy('b', id, false)];
    else if (kind === 'connect') yield connected(id, id);
    else if (kind === 'open-disk') yield { kind: 'opened', id, disk: id };
    else yield { kind: 'done', id };
  }
}

function holds(condition, invariant) {
  if (!condition) throw new Error(`not true: ${invariant}`);
}

/** Disks and links are known by the id of the effect that opened them. */
function apply(before, event) {
  const { state, effects } = step(before.state, event);
  let { running, disks, links, opens, lost, callers, asked, cutShort = [] } = before;
  const without = (list, item, invariant) => (holds(list.includes(item), invariant), list.filter((it) => it !== item));
  running = running.filter(({ id }) => id !== event.id);
  if ('caller' in event) [callers, asked] = [[...callers, event.caller], asked + 1];
  if (event.kind === 'opened') disks = [...disks, event.disk];
  if (event.kind === 'connected') links = [...links, event.link];
  if (event.kind === 'lost' && !lost.includes(event.openId)) lost = [...lost, event.openId].sort();
  const { kind: was, disk: served, change } = before.state.phase;
  if (event.loss === 'bug' && event.openId === served && was === 'handing-over')
    cutShort = [...cutShort, change.caller];
  for (const effect of effects) {
    const { kind, id } = effect;
    if (id) running = [...running, { kind, id, caller: effect.change?.caller }];
    if (kind === 'open-disk') opens = [...opens, id];
    if (kind === 'close-disk') disks = without(disks, effect.disk, 'a disk is closed once');
    if (kind === 'close-link') links = without(links, effect.link, 'a link is closed once');
    if (['resolve', 'connect', 'open-disk'].includes(kind)) holds(!state.isStopping, 'a stopping agent opens nothing');
    if (kind === 'answer' || kind === 'refuse') {
      holds(callers[0] === effect.change.caller, 'each change is answered once, in order');
      holds(!running.some(({ caller }) => caller === callers[0]), 'no work goes on for a change that was answered');
      if (kind === 'answer' && !('error' in effect))
        holds(!cutShort.includes(callers[0]), 'a handover that a bug has cut short does not succeed');
      callers = callers.slice(1);
    }
  }
  const { phase } = state;
  holds(String(disks) === String(phase.disk ?? ''), 'the only open disk is the one that is served');
  holds(String(links) === String(phase.link ?? ''), 'the only open link is the one that is used');
  holds(!lost.includes(phase.disk), 'a disk that was lost is not served');
  holds(running.filter(({ kind }) => kind !== 'close-disk').length <= 1, 'one change is made at a time');
  holds(callers.length === 0 || running.length > 0, 'nobody waits for nothing');
  holds(!state.isStopping || !['idle', 'forwarding'].includes(phase.kind), 'a stopping agent does not forward');
  if (event.loss === 'fenced' && event.openId === before.state.phase.disk)
    holds(
      effects.some(({ which }) => which === 'all'),
      'being fenced drops all clients',
    );
  if (event.kind === 'writer-changed') holds(phase.kind !== 'forwarding', "a link ends with its writer's term");
  return { state, running, disks, links, opens, lost, callers, asked, cutShort };
}
