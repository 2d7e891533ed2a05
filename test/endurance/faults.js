import { startRedis } from '../support/cluster.js';
import { Actor } from './run.js';
import { DATASTORES, HOSTS, POOLS, SURVIVOR } from './site.js';

/** One actor each for the agents, Redis and the storage, so that their faults overlap. */
export function faultMakers(run, site) {
  async function lasting(what, ms, strike, mend) {
    run.say(`fault: ${what} for ${Math.round(ms)} ms`);
    await strike();
    await run.sleep(ms);
    await mend();
    run.say(`mended: ${what}`);
  }

  const restart = (signal) => (random) => {
    const id = random.pick(HOSTS.filter((it) => it !== SURVIVOR));
    const [stop, start] = [() => site.stop(id, signal), () => site.launch(id)];
    return lasting(`${signal} to ${id}`, random.pick([0, 2000, 10_000]), stop, start);
  };
  const pause = (leastMs, mostMs) => (random) => {
    const id = random.pick(HOSTS);
    const [stop, resume] = ['SIGSTOP', 'SIGCONT'].map((signal) => () => site.cluster.signal(id, signal));
    return lasting(`pause of ${id}`, random.between(leastMs, mostMs), stop, resume);
  };
  const freeze = (names) => (random) => {
    const name = random.pick(names);
    return lasting(`freeze of ${name}`, random.between(500, 10_000), site.mounts[name].freeze, site.mounts[name].thaw);
  };
  const killRedis = (random) => {
    const start = async () => (site.redis = await startRedis(site.box, { port: site.redis.port }));
    return lasting('SIGKILL to Redis', random.between(0, 8000), () => site.redis.kill(), start);
  };
  const flushRedis = () => {
    run.say('fault: Redis flushed');
    return site.redis.cli('flushall');
  };

  return [
    new Actor(run, 10_000, {
      'agents killed': restart('SIGKILL'),
      'agents stopped': restart('SIGTERM'),
      'pauses within the lease': pause(200, 2000),
      'pauses past the lease': pause(4000, 14_000),
    }),
    new Actor(run, 25_000, { 'Redis killed': killRedis, 'Redis flushed': flushRedis }),
    new Actor(run, 15_000, { 'pools frozen': freeze(POOLS), 'datastores frozen': freeze(DATASTORES) }),
  ];
}
