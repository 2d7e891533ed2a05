/** Runs the seeds that main.js sends, one at a time. */
import { register } from 'node:module';

const [without] = process.argv.slice(2);
register('./safeguards.js', import.meta.url, { data: without });
// Registered last, so that it compiles the source after the safeguard has been taken out.
await import('../support/register.js');
const { runSeed } = await import('./run.js');

process.on('message', async ({ seed, only, isTraced }) => {
  try {
    process.send({ counts: await runSeed(seed, isTraced ? console.log : undefined, only) });
  } catch (error) {
    process.send({ failure: error.message });
  }
});
process.send({});
