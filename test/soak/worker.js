/** Runs the seeds that main.js sends, one at a time. */
import { register } from 'node:module';
// Has zod turn each schema into a function of its own, which saves a twentieth of a run.
import 'zod/compile';

// Most buffers are then cut from a shared slab, which costs the garbage collector far less than memory of their own.
Buffer.poolSize = 256 * 1024;

const [without] = process.argv.slice(2);
register('./safeguards.js', import.meta.url, { data: without });
// Registered last, so that it compiles the source after the safeguard has been taken out.
await import('../support/register.js');
const { runSeed } = await import('./run.js');

process.on('message', async ({ seed, focus, isTraced }) => {
  // A seed throws thousands of expected errors, and their stacks are costly. A replay has them.
  Error.stackTraceLimit = isTraced ? 20 : 0;
  const before = process.cpuUsage();
  const outcome = await runSeed(seed, isTraced ? console.log : undefined, focus).then(
    (tallies) => ({ tallies }),
    (error) => ({ failure: error.message }),
  );
  const { user, system } = process.cpuUsage(before);
  process.send({ ...outcome, cpuMs: (user + system) / 1000 });
});
process.send({});
