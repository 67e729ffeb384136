"""Small transformers models with random weights, each with its own kind of processor."""

import torch
import transformers as tf

LABELS = {"id2label": dict(enumerate(["sky", "sea, ocean", "lake ", "tree"]))}
SQUARE = {"height": 32, "width": 32}
VIT = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "patch_size": 8}


def processor(family, **options):
    name = f"{family}ImageProcessor"
    return (getattr(tf, f"{name}Pil", None) or getattr(tf, name))(**options)


def resnet():
    stages = [f"stage{i}" for i in range(1, 5)]
    return tf.ResNetConfig(
        embedding_size=4, hidden_sizes=[8] * 4, depths=[1] * 4, out_features=stages
    )


def segformer():
    config = tf.SegformerConfig(
        num_encoder_blocks=2, depths=[1, 1], sr_ratios=[2, 1], hidden_sizes=[8, 8],
        patch_sizes=[7, 3], strides=[4, 2], num_attention_heads=[1, 1], mlp_ratios=[1, 1],
        decoder_hidden_size=8, initializer_range=0.3, **LABELS,
    )  # fmt: skip
    return tf.SegformerForSemanticSegmentation(config), processor("Segformer", size=SQUARE)


def upernet():
    config = tf.UperNetConfig(
        backbone_config=resnet(), hidden_size=8, use_auxiliary_head=False, **LABELS
    )
    return tf.UperNetForSemanticSegmentation(config), processor("Segformer", size=SQUARE)


def dpt():
    config = tf.DPTConfig(
        image_size=32, num_hidden_layers=4, backbone_out_indices=[0, 1, 2, 3],
        neck_hidden_sizes=[4] * 4, fusion_hidden_size=4, initializer_range=0.3, **VIT, **LABELS,
    )  # fmt: skip
    return tf.DPTForSemanticSegmentation(config), processor("DPT", size=SQUARE)


def beit():
    config = tf.BeitConfig(
        image_size=32, num_hidden_layers=4, out_indices=[1, 2, 3, 4], use_auxiliary_head=False,
        initializer_range=0.3, **VIT, **LABELS,
    )  # fmt: skip
    return tf.BeitForSemanticSegmentation(config), processor(
        "Beit", size=SQUARE, do_center_crop=False
    )


def mobilevit():
    config = tf.MobileViTConfig(
        hidden_sizes=[4] * 3, neck_hidden_sizes=[4] * 7, num_attention_heads=1, aspp_out_channels=4,
        output_stride=8, initializer_range=0.3, **LABELS,
    )  # fmt: skip
    sizes = {"size": {"shortest_edge": 32}, "do_center_crop": False}
    return tf.MobileViTForSemanticSegmentation(config), processor("MobileViT", **sizes)


def mobilenet():
    config = tf.MobileNetV2Config(
        depth_multiplier=0.1, output_stride=8, initializer_range=0.2, **LABELS
    )
    sizes = {"size": {"shortest_edge": 32}, "do_center_crop": False}
    return tf.MobileNetV2ForSemanticSegmentation(config), processor("MobileNetV2", **sizes)


def mask2former():
    config = tf.Mask2FormerConfig(
        backbone_config=resnet(), feature_size=32, mask_feature_size=32, hidden_dim=32,
        encoder_feedforward_dim=8, dim_feedforward=8, encoder_layers=1, decoder_layers=2,
        num_attention_heads=1, num_queries=6, init_std=0.3, **LABELS,
    )  # fmt: skip
    sizes = {"size": {"shortest_edge": 40, "longest_edge": 64}}
    return tf.Mask2FormerForUniversalSegmentation(config), processor("Mask2Former", **sizes)


def maskformer():
    old = {"backbone": None, "use_timm_backbone": False, "use_pretrained_backbone": False}
    decoder = tf.DetrConfig(
        d_model=32, decoder_layers=1, decoder_ffn_dim=8, decoder_attention_heads=1, num_queries=6,
        backbone_config=resnet(), **(old if tf.__version__ < "5" else {}),
    )  # fmt: skip
    config = tf.MaskFormerConfig(
        backbone_config=resnet(), decoder_config=decoder, fpn_feature_size=32, mask_feature_size=32,
        init_std=0.3, **LABELS,
    )  # fmt: skip
    sizes = {"size": {"shortest_edge": 40, "longest_edge": 64}}
    return tf.MaskFormerForInstanceSegmentation(config), processor("MaskFormer", **sizes)


FAMILIES = [segformer, upernet, dpt, beit, mobilevit, mobilenet, mask2former, maskformer]


def build(family=segformer):
    torch.manual_seed(0)
    return family()


def dino(seed=0):
    torch.manual_seed(seed)
    sizes = {k: v for k, v in VIT.items() if k != "intermediate_size"}
    return tf.Dinov2Model(tf.Dinov2Config(num_hidden_layers=1, image_size=32, **sizes)).eval()
