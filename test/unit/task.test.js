import { expect } from 'chai';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { sleep } from '../../src/util/clock.js';
import { IoError } from '../../src/util/errors.js';
import { retry } from '../../src/util/retry.js';
import { BackgroundTask, detach, repeat, TaskGroup } from '../../src/util/task.js';
import { failureOf } from '../support/seeds.js';

const FAILURE = new IoError('EIO', 'storage fails');
const BUG = new TypeError('undefined is not a function');

describe('background work', () => {
  let clock, env, messages, bugs;
  const pass = (ms) => clock.run(sleep(clock, ms));

  beforeEach(() => {
    [clock, messages, bugs] = [new VirtualClock(), [], []];
    const log = (_, message) => messages.push(message);
    env = { clock, logger: { warn: log, error: log }, onBug: (error) => bugs.push(error) };
  });

  it('is retried with growing pauses, and logged once', async () => {
    const times = [];
    const task = new BackgroundTask(env, 'work', () => {
      if (times.push(clock.nowMs()) < 4) throw FAILURE;
    }).start();
    await pass(50);
    expect(task.failure).to.deep.equal({ message: 'storage fails', sinceMs: 0 });
    await pass(1000);
    expect(times).to.deep.equal([0, 10, 30, 70]);
    expect(task.failure).to.equal(undefined);
    expect(messages).to.deep.equal(['cannot work; retrying']);
  });

  it('takes another step if it is woken during one', async () => {
    let steps = 0;
    const task = new BackgroundTask(env, 'work', () => (steps++, sleep(clock, 10))).start();
    task.wake();
    await pass(1000);
    expect(steps).to.equal(2);
  });

  it('ends at a bug and reports it, or without onBug logs it and goes on', async () => {
    const steps = [0, 0];
    repeat(env, 'work', 10, () => Promise.reject((steps[0]++, BUG)));
    repeat({ ...env, onBug: undefined }, 'work', 10, () => Promise.reject((steps[1]++, BUG)));
    await pass(3000);
    expect(steps).to.deep.equal([1, 2]);
    expect(bugs).to.deep.equal([BUG]);
    expect(messages[0]).to.match(/^cannot work, because of an internal error/);
  });

  it('has ended its step when a stop resolves, and takes no other', async () => {
    const group = new TaskGroup(env);
    let ended = 0;
    group.repeat('work', 1, () => sleep(clock, 100).then(() => ended++));
    group.start();
    await clock.run(group.stop());
    expect(ended).to.equal(1);
    group.repeat('more work', 1, () => void ended++);
    await pass(1000);
    expect(ended).to.equal(1);
  });

  it('logs the failure of detached work, and reports its bug', async () => {
    await Promise.all([FAILURE, BUG].map((error) => detach(env, 'work', Promise.reject(error))));
    expect(messages).to.deep.equal(['cannot work']);
    expect(bugs).to.deep.equal([BUG]);
  });

  it('is not retried after a bug, after giving up, or once its signal is aborted', async () => {
    const fail = () => Promise.reject(FAILURE);
    expect(await failureOf(retry(clock, () => Promise.reject(BUG)))).to.equal(BUG);
    expect(await failureOf(clock.run(retry(clock, fail, { giveUp: (_, failures) => failures === 2 })))).to.equal(
      FAILURE,
    );
    const stopping = new AbortController();
    clock.after(5, () => stopping.abort('stopped'));
    expect(await failureOf(clock.run(retry(clock, fail, { signal: stopping.signal })))).to.equal('stopped');
    expect(clock.nowMs()).to.equal(35);
  });
});
