"""Tune a small language model online to finish reviews kindly, by policy gradient through a LoRA adapter.

    python language_model.py [a model's name on the hub, or its folder]

Needs the extra: pip install '.[text]'. The readers' thumbs are simulated, so the truth is known.
"""

import random
import re
import sys

import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.pytorch_utils import Conv1D

import cramtorch

PROMPTS = [f"{which} {thing} was" for which in ("The", "This", "Our") for thing in ("food", "film", "hotel", "service")]
KIND_WORDS = {"good", "great", "nice", "well", "fun", "cool", "beautiful", "amazing", "perfect", "popular"}
# It writes two tokens of the tokenizer's first 5,000, the commonest. A fixed vocabulary is sound; top-k is not.
N_TOKENS, VOCABULARY = 2, 5000


class Writer(nn.Module):
    def __init__(self, model_name):
        super().__init__()
        model = AutoModelForCausalLM.from_pretrained(model_name).float()
        body, head = model.base_model, model.get_output_embeddings()
        # With adapters in the last layer alone, the evaluation runs the others once for all checkpoints.
        last = f".{model.config.num_hidden_layers - 1}."
        names = [name for name, part in body.named_modules() if last in name and isinstance(part, nn.Linear | Conv1D)]
        is_transposed = isinstance(body.get_submodule(names[0]), Conv1D)
        lora = LoraConfig(r=4, lora_alpha=16, target_modules=names, fan_in_fan_out=is_transposed)
        self.body = get_peft_model(body, lora).eval()
        self.register_buffer("head", head.weight[:VOCABULARY].detach().clone())

    def forward(self, prompts):
        return Completions(self, prompts["input_ids"], prompts["attention_mask"])


class Completions:
    """The distribution of the next tokens. `log_prob` must describe just what `sample` does."""

    def __init__(self, writer, tokens, mask):
        self.writer, self.tokens, self.mask = writer, tokens, mask

    def log_chances(self, written, n_places):
        """(rows, n_places, vocabulary) of the token that follows each of the last places."""
        tokens, mask = torch.cat([self.tokens, written], 1), torch.cat([self.mask, torch.ones_like(written)], 1)
        places = (mask.cumsum(1) - 1).clamp_min(0)
        states = self.writer.body(tokens, attention_mask=mask, position_ids=places, use_cache=False).last_hidden_state
        return nn.functional.linear(states[:, -n_places:], self.writer.head).log_softmax(-1)

    @torch.no_grad()
    def sample(self):
        written = self.tokens[:, :0]
        for _ in range(N_TOKENS):
            written = torch.cat([written, self.log_chances(written, 1)[:, 0].exp().multinomial(1)], 1)
        return written

    def log_prob(self, written):
        return self.log_chances(written[:, :-1], N_TOKENS).gather(2, written[..., None]).double().sum((1, 2))


def draw_prompts(tokenizer, n_rows):
    return tokenizer(random.choices(PROMPTS, k=n_rows), padding=True, return_tensors="pt")


def chance_of_thumbs_up(tokenizer, written):
    texts = tokenizer.batch_decode(written)
    return torch.tensor([0.9 if KIND_WORDS & {*re.findall(r"\w+", text.lower())} else 0.1 for text in texts])


def main(model_name="distilbert/distilgpt2", steps=32, batch_size=24, truth_batches=8):
    random.seed(0)
    torch.manual_seed(0)
    tokenizer, policy = AutoTokenizer.from_pretrained(model_name, padding_side="left"), Writer(model_name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    optimizer = torch.optim.Adam([weight for weight in policy.parameters() if weight.requires_grad], lr=0.0008)

    with cramtorch.Recorder("writer_store", seed=0) as recorder:
        for _ in range(steps):
            prompts = draw_prompts(tokenizer, batch_size)
            written = recorder.act(policy, prompts)
            rewards = chance_of_thumbs_up(tokenizer, written).bernoulli()  # your readers' feedback goes here
            recorder.observe(rewards)

            optimizer.zero_grad()
            (-(rewards - rewards.mean()) * policy(prompts).log_prob(written)).mean().backward()
            optimizer.step()

    result = cramtorch.evaluate("writer_store", policy, quick=True)
    final = cramtorch.load_policy("writer_store", policy)
    written = torch.cat([final(draw_prompts(tokenizer, 64)).sample() for _ in range(truth_batches)])
    chances, headline = chance_of_thumbs_up(tokenizer, written), result.headline
    truth, error = float(chances.mean()), float(chances.std()) / len(chances) ** 0.5
    print(f"{result}\n\nIt now writes: {tokenizer.batch_decode(written[:5])}")
    print(f"Estimate {headline.value:.3f}, 95% interval {headline.ci_low:.3f} to {headline.ci_high:.3f}.")
    print(f"True value {truth:.3f}, with a standard error of {error:.3f} from {len(chances):,} new completions.")
    return result, truth


if __name__ == "__main__":
    main(*sys.argv[1:2])
