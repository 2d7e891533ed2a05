/** What a round of planning costs the coordinator and Redis. */
import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { formatSize } from '../src/util/units.js';
import { startRedis } from '../test/support/cluster.js';

const PLANNERS = fileURLToPath(new URL('planners.js', import.meta.url));
const SETTLE_MS = 5000;
const MEASURE_MS = 15_000;

export async function coordinator(box) {
  const rows = [['Hosts', "Coordinator's processor time per round", 'Into Redis', 'Out of Redis', 'Commands']];
  for (const hosts of [10, 100, 1000]) {
    const redis = await startRedis(box);
    const start = async (first, end) => {
      const child = box.start(process.execPath, [PLANNERS, redis.port, first, end], {
        stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
      });
      await once(child.process, 'message');
      return child;
    };
    const ask = async (child) => (child.process.send({}), (await once(child.process, 'message'))[0]);
    const leader = await start(0, 1);
    await leader.until('it coordinated', async () => (await ask(leader)).coordinates);
    const others = await start(1, hosts);
    await others.until('all knew of each other', async () => (await ask(others)).leastKnown === hosts);
    await delay(SETTLE_MS);

    const sample = async () => {
      const info = await redis.cli('info', 'all');
      const field = (name) => Number(new RegExp(`${name}(\\d+)`).exec(info)[1]);
      const { cpuMs, coordinates } = await ask(leader);
      if (!coordinates) throw new Error('the coordinator lost its place');
      const commands = ['publish', 'eval', 'subscribe'].map((name) => field(`cmdstat_${name}:calls=`));
      const bytes = [field('total_net_input_bytes:'), field('total_net_output_bytes:')];
      return [performance.now() / 1000, cpuMs, ...bytes, commands.reduce((a, b) => a + b)];
    };
    const before = await sample();
    await delay(MEASURE_MS);
    const [seconds, ...totals] = (await sample()).map((value, index) => value - before[index]);
    const [cpuMs, inBytes, outBytes, commands] = totals.map((total) => total / seconds);
    rows.push([hosts, `${cpuMs.toFixed(1)} ms`, formatSize(inBytes), formatSize(outBytes), Math.round(commands)]);
    await Promise.all([others.kill(), leader.kill(), redis.kill()]);
  }
  return rows;
}
